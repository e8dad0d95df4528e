.. csv-table::
   :header-rows: 1

   "rows","candidates","s","OLS fits","times faster than the forest","memory over fit()'s"
   "1,200","17","0.13","4.5","","1.7"
   "6,000","17","0.28","6.8","120","2.3"
   "6,000","100","1.33","3.9","","2.2"
   "100,000","17","2.75","3.8","","1.7"
   "1,000,000","17","26.74","3.1","","1.0"

Measured on 2 cores of an Intel(R) Xeon(R) Processor @ 2.60GHz; openblas with SkylakeX kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 2.3.3, statsmodels 0.15.0.
