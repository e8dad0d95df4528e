.. csv-table::
   :header-rows: 1

   "case","structure","ms","GEE fits","OLS fits","peak MB"
   "200 x 6","independence","20","0.60","1.15","1"
   "200 x 6","exchangeable","26","0.31","1.28","1"
   "200 x 6","ar1","22","0.17","0.99","3"
   "200 x 6","unstructured","42","0.20","1.72","4"
   "500 x 6","independence","23","0.30","0.80","3"
   "500 x 6","exchangeable","29","0.17","0.96","3"
   "500 x 6","ar1","32","0.13","1.09","6"
   "500 x 6","unstructured","39","0.13","1.62","6"
   "500 x 6, 100 candidates","independence","195","0.60","1.42","36"
   "500 x 6, 100 candidates","exchangeable","220","0.33","1.19","19"
   "500 x 6, 100 candidates","ar1","271","0.35","1.91","38"
   "200 x 6, plug-in","Exchangeable subclass","127","1.23","4.71","3"
   "200 x 6, plug-in","Stationary","913","2.91","49.98","5"
   "200 x 6, plug-in","Nested","1567","6.61","56.85","5"

Measured on 2 cores of an AMD EPYC; openblas with Haswell kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 3.1.2, statsmodels 0.15.0.
