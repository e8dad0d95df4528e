.. csv-table::
   :header-rows: 1

   "leaving depends on","dropout=True","bias","spread","standard error","covered, %","false modifier, %","warned, %"
   "nothing","no","0.016","0.102","0.106","94.5","4.0","0.0"
   "age and arm","no","-0.004","0.101","0.109","96.5","3.5","0.5"
   "outcome and arm","no","-0.404","0.104","0.106","3.0","87.5","100.0"
   "outcome and arm","yes","-0.012","0.126","0.119","95.5","3.5","0.0"

The last visit's effect. 200 trials of 1,500 subjects.
