.. csv-table::
   :header-rows: 1

   "subjects x visits x candidates","structure","s","fits of the peer","peak MB"
   "200 x 6 x 17","exchangeable","0.03","1.23 OLS","1"
   "200 x 6 x 17","ar1","0.02","1.04 OLS","3"
   "200 x 6 x 17","Exchangeable subclass","0.10","1.34 GEE","3"
   "500 x 6 x 100","exchangeable","0.17","1.21 OLS","19"
   "500 x 6 x 100","ar1","0.31","1.89 OLS","38"
   "500 x 6 x 100","unstructured","0.90","4.86 OLS","91"
   "1,000 x 6 x 300","exchangeable","1.76","1.51 OLS","117"
   "1,000 x 6 x 300","ar1","1.88","1.87 OLS","213"
   "1,000 x 6 x 300","unstructured","15.04","14.07 OLS","515"
   "3,000 x 6 x 900","exchangeable","28.94","1.45 OLS","692"

Measured on 2 cores of an AMD EPYC; openblas with Haswell kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 3.1.2, statsmodels 0.15.0.
