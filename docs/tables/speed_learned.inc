.. csv-table::
   :header-rows: 1

   "rows","candidates","s","OLS fits","times faster than the forest","memory over fit()'s"
   "1,200","17","0.08","4.7","","1.4"
   "6,000","17","0.15","5.9","202","2.1"
   "6,000","100","0.77","4.7","","1.9"
   "100,000","17","1.19","4.0","","1.3"
   "1,000,000","17","6.33","1.2","","1.0"

Measured on 2 cores of an AMD EPYC; openblas with Haswell kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 2.3.3, statsmodels 0.15.0.
