.. csv-table::
   :header-rows: 1

   "subjects x visits x candidates","structure","s","fits of the peer","peak MB"
   "200 x 6 x 17","exchangeable","0.07","1.18 OLS","1"
   "200 x 6 x 17","ar1","0.05","0.96 OLS","3"
   "200 x 6 x 17","Exchangeable subclass","0.30","1.24 GEE","3"
   "500 x 6 x 100","exchangeable","0.29","1.07 OLS","19"
   "500 x 6 x 100","ar1","0.39","1.65 OLS","37"
   "500 x 6 x 100","unstructured","1.25","5.18 OLS","91"
   "1,000 x 6 x 300","exchangeable","2.43","1.38 OLS","117"
   "1,000 x 6 x 300","ar1","3.07","1.52 OLS","212"
   "1,000 x 6 x 300","unstructured","18.91","12.98 OLS","515"
   "3,000 x 6 x 900","exchangeable","37.07","1.30 OLS","659"

Measured on 2 cores of an AMD EPYC; openblas with Haswell kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 3.1.2, statsmodels 0.15.0.
