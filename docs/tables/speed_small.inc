.. csv-table::
   :header-rows: 1

   "case","structure","ms","GEE fits","OLS fits","peak MB"
   "200 x 6","independence","34","0.64","1.36","2"
   "200 x 6","exchangeable","39","0.33","1.59","2"
   "200 x 6","ar1","33","0.18","1.33","3"
   "200 x 6","unstructured","59","0.15","2.37","4"
   "500 x 6","independence","31","0.34","1.02","4"
   "500 x 6","exchangeable","41","0.17","1.30","4"
   "500 x 6","ar1","43","0.13","1.42","7"
   "500 x 6","unstructured","69","0.12","2.31","6"
   "500 x 6, 100 candidates","independence","271","0.54","1.39","38"
   "500 x 6, 100 candidates","exchangeable","278","0.30","1.42","21"
   "500 x 6, 100 candidates","ar1","369","0.30","1.90","39"
   "200 x 6, plug-in","Exchangeable subclass","169","1.36","6.54","3"
   "200 x 6, plug-in","Stationary","1851","2.95","65.26","5"
   "200 x 6, plug-in","Nested","2478","6.99","87.82","5"

Measured on 2 cores of an Intel(R) Xeon(R) Processor @ 2.60GHz; openblas with SkylakeX kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 2.3.3, statsmodels 0.15.0.
