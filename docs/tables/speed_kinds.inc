.. csv-table::
   :header-rows: 1

   "what","case","s","fits of the peer"
   "fit_adaptive","200 x 6","0.06","0.64 GEE"
   "fit_adaptive","100,000 x 10","7.02","1.31 OLS"
   "fit_adaptive","1,000 x 6, 300 candidates","5.58","4.71 OLS"
   "fit, log link","200 x 6","0.07","0.57 GEE"
   "fit, log link","100,000 x 10","4.24","0.35 GLM"
   "three lags after fit","200 x 6","0.07","2.21 first fits"
   "three lags after fit","100,000 x 10","9.84","6.78 first fits"
   "three lags after fit_adaptive","200 x 6","0.12","1.71 first fits"
   "three lags after fit_adaptive","100,000 x 10","20.57","2.80 first fits"
