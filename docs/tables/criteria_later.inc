.. csv-table::
   :header-rows: 1

   "design","paper","dric","wald","stepwise"
   "setting 2, variance 4, rho 0","57.2","41.8","72.2","74.6"
   "setting 2, n 200, drives both","45.6","27.0","20.4","24.4"
   "K 100, n 200","51.6","56.0","46.0","22.0"

0 of 3,600 fits failed. Monte Carlo error of exact selection: up to 3.5.
