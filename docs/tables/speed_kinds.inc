.. csv-table::
   :header-rows: 1

   "what","case","s","fits of the peer"
   "fit_adaptive","200 x 6","0.05","0.68 GEE"
   "fit_adaptive","100,000 x 10","5.13","0.95 OLS"
   "fit_adaptive","1,000 x 6, 300 candidates","5.82","4.90 OLS"
   "fit, log link","200 x 6","0.06","0.50 GEE"
   "fit, log link","100,000 x 10","4.21","0.30 GLM"
   "three lags after fit","200 x 6","0.06","2.17 first fits"
   "three lags after fit","100,000 x 10","8.29","6.42 first fits"
   "three lags after fit_adaptive","200 x 6","0.10","1.66 first fits"
   "three lags after fit_adaptive","100,000 x 10","20.15","3.49 first fits"
