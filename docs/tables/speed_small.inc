.. csv-table::
   :header-rows: 1

   "case","structure","ms","GEE fits","OLS fits","peak MB"
   "200 x 6","independence","21","0.58","1.01","1"
   "200 x 6","exchangeable","32","0.30","1.23","1"
   "200 x 6","ar1","24","0.16","0.99","3"
   "200 x 6","unstructured","34","0.17","1.63","4"
   "500 x 6","independence","21","0.28","0.84","3"
   "500 x 6","exchangeable","22","0.16","0.97","3"
   "500 x 6","ar1","27","0.11","0.85","6"
   "500 x 6","unstructured","53","0.13","1.76","5"
   "500 x 6, 100 candidates","independence","213","0.50","1.18","36"
   "500 x 6, 100 candidates","exchangeable","213","0.26","1.19","18"
   "500 x 6, 100 candidates","ar1","243","0.29","1.79","37"
   "200 x 6, plug-in","Exchangeable subclass","115","1.18","4.26","3"
   "200 x 6, plug-in","Stationary","1274","3.17","51.20","5"
   "200 x 6, plug-in","Nested","1560","6.80","56.94","5"

Measured on 2 cores of an AMD EPYC; openblas with Haswell kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 3.1.2, statsmodels 0.15.0.
