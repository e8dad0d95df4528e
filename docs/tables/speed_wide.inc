.. csv-table::
   :header-rows: 1

   "subjects x visits x candidates","structure","s","fits of the peer","peak MB"
   "200 x 6 x 17","exchangeable","0.04","1.52 OLS","2"
   "200 x 6 x 17","ar1","0.03","1.31 OLS","3"
   "200 x 6 x 17","Exchangeable subclass","0.17","1.38 GEE","3"
   "500 x 6 x 100","exchangeable","0.30","1.51 OLS","21"
   "500 x 6 x 100","ar1","0.41","2.05 OLS","39"
   "500 x 6 x 100","unstructured","1.37","6.61 OLS","89"
   "1,000 x 6 x 300","exchangeable","2.05","1.57 OLS","126"
   "1,000 x 6 x 300","ar1","2.47","1.87 OLS","227"
   "1,000 x 6 x 300","unstructured","19.83","15.25 OLS","321"
   "3,000 x 6 x 900","exchangeable","33.76","1.45 OLS","822"

Measured on 2 cores of an Intel(R) Xeon(R) Processor @ 2.60GHz; openblas with SkylakeX kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 2.3.3, statsmodels 0.15.0.
