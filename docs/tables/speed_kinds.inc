.. csv-table::
   :header-rows: 1

   "what","case","s","fits of the peer"
   "fit_adaptive","200 x 6","0.09","0.46 GEE"
   "fit_adaptive","100,000 x 10","9.60","1.38 OLS"
   "fit_adaptive","1,000 x 6, 300 candidates","3.88","2.62 OLS"
   "fit, log link","200 x 6","0.10","0.60 GEE"
   "fit, log link","100,000 x 10","8.66","0.43 GLM"
   "three lags after fit","200 x 6","0.08","1.73 first fits"
   "three lags after fit","100,000 x 10","9.60","5.64 first fits"
   "three lags after fit_adaptive","200 x 6","0.08","1.49 first fits"
   "three lags after fit_adaptive","100,000 x 10","14.54","2.18 first fits"
