.. csv-table::
   :header-rows: 1

   "design","paper","dric","wald","stepwise","wald, spline_df=3"
   "setting 1, n 200, drives treatment","82.8","80.6","88.4","91.8","98.2"
   "setting 2, n 200, drives treatment","61.2","64.6","77.2","82.2","95.2"
   "setting 1, n 500, drives treatment","95.0","97.2","98.0","96.8","99.0"
   "setting 2, n 500, drives treatment","96.2","92.8","93.8","97.6","98.8"
   "setting 1, n 200, drives both","65.0","69.6","76.4","84.6","96.4"
   "setting 2, n 200, drives both","45.6","50.0","50.0","64.8","95.0"
   "setting 1, n 500, drives both","80.6","85.0","93.2","97.6","99.2"
   "setting 2, n 500, drives both","77.4","75.6","77.6","94.6","97.4"

0 of 16,000 fits failed. Monte Carlo error of exact selection: up to 2.2.
