.. csv-table::
   :header-rows: 1

   "case","structure","ms","GEE fits","OLS fits","peak MB"
   "200 x 6","independence","55","0.54","0.96","1"
   "200 x 6","exchangeable","49","0.31","1.11","1"
   "200 x 6","ar1","47","0.18","1.01","3"
   "200 x 6","unstructured","85","0.11","1.39","4"
   "500 x 6","independence","33","0.28","0.75","3"
   "500 x 6","exchangeable","51","0.14","0.93","3"
   "500 x 6","ar1","52","0.13","0.99","6"
   "500 x 6","unstructured","97","0.09","1.60","6"
   "500 x 6, 100 candidates","independence","366","0.51","1.14","35"
   "500 x 6, 100 candidates","exchangeable","322","0.23","1.05","19"
   "500 x 6, 100 candidates","ar1","463","0.26","1.63","37"
   "200 x 6, plug-in","Exchangeable subclass","285","1.74","5.51","3"
   "200 x 6, plug-in","Stationary","2199","3.40","49.92","5"
   "200 x 6, plug-in","Nested","2808","6.66","61.12","5"

Measured on 2 cores of an AMD EPYC; openblas with Haswell kernels and 2 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 3.1.2, statsmodels 0.15.0.
