.. csv-table::
   :header-rows: 1

   "design","paper","wald","stepwise"
   "setting 2, variance 4, rho 0","57.2","85.8","88.2"
   "setting 2, n 200, drives both","45.6","50.0","64.8"
   "K 100, n 200","51.6","52.0","51.5"
   "no modifier","","97.4","94.8"

0 of 3,400 fits failed. Monte Carlo error of exact selection: up to 3.5.
