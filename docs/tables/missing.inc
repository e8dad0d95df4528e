.. csv-table::
   :header-rows: 1

   "design","samples","bias","spread","covered, %","subgroups covered, %","false claims, %"
   "written product","200","0.000","0.031","91.5","93.8","3.0"
   "unwritten product","100","0.003","0.042","99.0","96.0","2.0"
   "lognormal","100","0.010","0.055","94.0","96.5","1.0"
   "by outcome","100","-0.010","0.052","91.0","95.5","5.0"

Each sample is imputed 5 times.
