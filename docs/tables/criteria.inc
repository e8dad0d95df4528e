.. csv-table::
   :header-rows: 1

   "design","paper","dric","wald","stepwise","wald, spline_df=3"
   "setting 1, variance 1, rho 0","97.0","96.8","98.8","98.2","99.2"
   "setting 2, variance 1, rho 0","88.8","89.8","93.2","93.2","99.2"
   "setting 1, variance 1, rho 0.25","92.8","97.4","98.0","97.4","99.0"
   "setting 2, variance 1, rho 0.25","92.2","96.8","94.8","95.6","99.6"
   "setting 1, variance 4, rho 0","84.8","90.8","97.2","96.2","99.0"
   "setting 2, variance 4, rho 0","57.2","41.2","85.8","88.2","97.4"
   "setting 1, variance 4, rho 0.25","88.8","91.2","98.4","98.4","98.6"
   "setting 2, variance 4, rho 0.25","73.2","69.0","83.6","86.0","97.0"
   "no modifier","","93.2","97.4","94.8","98.4"
   "100 visits, effects of 0.3 to 0.5","","0.0","97.8","96.2","98.2"

0 of 20,000 fits failed. Monte Carlo error of exact selection: up to 2.2.
