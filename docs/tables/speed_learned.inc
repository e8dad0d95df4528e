.. csv-table::
   :header-rows: 1

   "rows","candidates","s","OLS fits","times faster than the forest","memory over fit()'s"
   "1,200","17","0.04","4.3","","1.7"
   "6,000","17","0.09","5.4","214","1.6"
   "6,000","100","0.47","3.9","","1.4"
   "100,000","17","0.71","4.6","","1.7"
   "1,000,000","17","6.07","1.4","","1.0"

Measured on 2 cores of an AMD EPYC; openblas with Haswell kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 2.3.3, statsmodels 0.15.0.
