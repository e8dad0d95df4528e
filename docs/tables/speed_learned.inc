.. csv-table::
   :header-rows: 1

   "rows","candidates","s","OLS fits","times faster than the forest","memory over fit()'s"
   "1,200","17","0.08","4.7","","2.6"
   "6,000","17","0.21","6.8","136","4.7"
   "6,000","100","0.99","4.7","","2.6"
   "100,000","17","1.65","6.3","","2.6"
   "1,000,000","17","7.77","1.3","","1.0"

Measured on 2 cores of an AMD EPYC; openblas with Haswell kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 2.3.3, statsmodels 0.15.0.
