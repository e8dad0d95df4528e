.. csv-table::
   :header-rows: 1

   "design","samples","bias","spread","covered, %","subgroups covered, %","false claims, %"
   "written product","200","0.001","0.031","91.0","94.5","5.5"
   "unwritten product","100","0.001","0.045","98.0","95.5","1.0"
   "lognormal","100","0.010","0.054","94.0","97.5","2.0"
   "by outcome","100","-0.011","0.051","90.0","94.5","1.0"

Each sample is imputed 5 times.
