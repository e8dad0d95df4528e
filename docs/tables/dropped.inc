.. csv-table::
   :header-rows: 1

   "design","fits that warn"
   "setting 1, variance 1, rho 0","0.4"
   "setting 2, variance 4, rho 0","28.0"
