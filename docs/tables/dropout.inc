.. csv-table::
   :header-rows: 1

   "leaving depends on","dropout=","bias","spread","standard error","covered, %","false modifier, %"
   "nothing","default","0.015","0.101","0.106","94.5","4.0"
   "age and arm","default","-0.006","0.110","0.108","94.5","5.0"
   "outcome and arm","default","-0.012","0.126","0.119","95.5","3.5"
   "outcome and arm","False","-0.404","0.104","0.106","3.0","87.5"

The last visit's effect. 200 trials of 1,500 subjects.
