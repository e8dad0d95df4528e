.. csv-table::
   :header-rows: 1

   "log odds per SD of x","effect","treatment share","width","limits reach 0, %"
   "0.5","0.33","0.15","1.38","100.0"
   "2.5","0.33","0.16","2.39","100.0"
   "4.0","0.33","0.14","2.38","100.0"

There is no effect. 200 samples of 300 subjects.
