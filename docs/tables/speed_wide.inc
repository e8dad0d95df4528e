.. csv-table::
   :header-rows: 1

   "subjects x visits x candidates","structure","s","fits of the peer","peak MB"
   "200 x 6 x 17","exchangeable","0.03","1.21 OLS","1"
   "200 x 6 x 17","ar1","0.02","0.95 OLS","3"
   "200 x 6 x 17","Exchangeable subclass","0.12","1.38 GEE","3"
   "500 x 6 x 100","exchangeable","0.21","1.22 OLS","18"
   "500 x 6 x 100","ar1","0.26","1.55 OLS","37"
   "500 x 6 x 100","unstructured","0.91","5.14 OLS","86"
   "1,000 x 6 x 300","exchangeable","1.68","1.38 OLS","111"
   "1,000 x 6 x 300","ar1","2.15","1.83 OLS","213"
   "1,000 x 6 x 300","unstructured","12.78","11.47 OLS","306"
   "3,000 x 6 x 900","exchangeable","30.51","1.39 OLS","692"

Measured on 2 cores of an AMD EPYC; openblas with Haswell kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 3.1.2, statsmodels 0.15.0.
