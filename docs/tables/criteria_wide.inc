.. csv-table::
   :header-rows: 1

   "design","paper","dric","wald","stepwise"
   "K 50, n 200","63.4","69.0","71.5","73.5"
   "K 50, n 500","95.8","96.5","95.0","91.0"
   "K 100, n 200","51.6","57.5","52.0","51.5"
   "K 100, n 500","93.6","97.0","88.0","93.0"

0 of 2,400 fits failed. Monte Carlo error of exact selection: up to 3.5.
