.. csv-table::
   :header-rows: 1

   "subjects x visits x candidates","structure","s","fits of the peer","peak MB"
   "200 x 6 x 17","exchangeable","0.06","1.19 OLS","1"
   "200 x 6 x 17","ar1","0.03","0.92 OLS","3"
   "200 x 6 x 17","Exchangeable subclass","0.17","1.21 GEE","3"
   "500 x 6 x 100","exchangeable","0.24","1.08 OLS","19"
   "500 x 6 x 100","ar1","0.26","1.17 OLS","35"
   "500 x 6 x 100","unstructured","1.02","4.69 OLS","91"
   "1,000 x 6 x 300","exchangeable","1.96","1.27 OLS","117"
   "1,000 x 6 x 300","ar1","2.25","1.54 OLS","212"
   "1,000 x 6 x 300","unstructured","18.14","9.54 OLS","515"
   "3,000 x 6 x 900","exchangeable","29.24","1.15 OLS","655"

Measured on 2 cores of an AMD EPYC; openblas with Haswell kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 3.1.2, statsmodels 0.15.0.
