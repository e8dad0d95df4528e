.. csv-table::
   :header-rows: 1

   "design","method","intervals that miss","fits with all covered","width over naive"
   "setting 1","naive","6.2","65.8","1.00"
   "setting 1","one_step","4.8","73.0","1.11"
   "setting 1","simultaneous","0.1","99.2","1.68"
   "setting 2, variance 4, rho 0","naive","10.5","55.6","1.00"
   "setting 2, variance 4, rho 0","one_step","4.8","77.8","1.09"
   "setting 2, variance 4, rho 0","simultaneous","0.2","98.8","1.65"
   "setting 2, variance 4, rho 0.25","naive","6.6","67.6","1.00"
   "setting 2, variance 4, rho 0.25","one_step","3.6","80.4","1.11"
   "setting 2, variance 4, rho 0.25","simultaneous","0.3","97.8","1.68"
   "no modifier","naive","9.4","90.0","1.00"
   "no modifier","one_step","7.4","92.2","1.71"
   "no modifier","simultaneous","0.5","99.4","2.58"
   "no modifier, wald","naive","8.5","91.6","1.00"
   "no modifier, wald","one_step","6.2","94.4","1.78"
   "no modifier, wald","simultaneous","1.2","98.8","2.69"
