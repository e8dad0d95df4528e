.. csv-table::
   :header-rows: 1

   "design","true model on the path","wald keeps a false modifier"
   "setting 2, variance 4, rho 0","95.0","3.5"
   "setting 2, variance 4, rho 0.25","95.5","1.5"
   "setting 2, n 200, drives treatment","85.0","10.0"
   "setting 2, n 200, drives both","56.5","27.0"
   "K 100, n 200","95.0","48.5"
