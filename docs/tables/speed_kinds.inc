.. csv-table::
   :header-rows: 1

   "what","case","s","fits of the peer"
   "fit_adaptive","200 x 6","0.13","0.55 GEE"
   "fit_adaptive","100,000 x 10","10.60","1.14 OLS"
   "fit_adaptive","1,000 x 6, 300 candidates","2.70","1.71 OLS"
   "fit, log link","200 x 6","0.08","0.60 GEE"
   "fit, log link","100,000 x 10","7.10","0.35 GLM"
   "three lags after fit","200 x 6","0.17","1.65 first fits"
   "three lags after fit","100,000 x 10","18.56","3.16 first fits"
   "three lags after fit_adaptive","200 x 6","0.13","1.24 first fits"
   "three lags after fit_adaptive","100,000 x 10","13.38","1.87 first fits"
