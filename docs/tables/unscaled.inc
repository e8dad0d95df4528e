.. csv-table::
   :header-rows: 1

   "design","paper","dric","standardize=False"
   "setting 2, variance 4, rho 0","57.2","41.2","41.6"
   "setting 2, variance 4, rho 0.25","73.2","69.0","70.2"

0 of 2,000 fits failed. Monte Carlo error of exact selection: up to 2.2.
