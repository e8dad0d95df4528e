.. csv-table::
   :header-rows: 1

   "what","case","s","fits of the peer"
   "fit_adaptive","200 x 6","0.10","0.78 GEE"
   "fit_adaptive","100,000 x 10","16.36","2.16 OLS"
   "fit_adaptive","1,000 x 6, 300 candidates","7.34","3.94 OLS"
   "fit, log link","200 x 6","0.11","0.53 GEE"
   "fit, log link","100,000 x 10","13.02","0.58 GLM"
   "three lags after fit","200 x 6","0.14","2.86 first fits"
   "three lags after fit","100,000 x 10","18.95","6.31 first fits"
   "three lags after fit_adaptive","200 x 6","0.19","2.03 first fits"
   "three lags after fit_adaptive","100,000 x 10","72.22","5.44 first fits"
