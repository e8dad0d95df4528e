.. csv-table::
   :header-rows: 1

   "design","samples","bias","spread","covered, %","subgroups covered, %","false claims, %"
   "written product","200","0.001","0.031","93.0","95.5","3.0"
   "unwritten product","100","0.001","0.044","97.0","95.0","4.0"
   "lognormal","100","0.011","0.054","94.0","96.5","1.0"
   "by outcome","100","-0.010","0.051","91.0","95.5","4.0"

Each sample is imputed 5 times.
