.. csv-table::
   :header-rows: 1

   "data","fit_imputed (s)","fit_adaptive (s)","single fits"
   "20 completed frames","1.2","0.09","12"
   "gaps in 2 of 6 covariates","2.1","0.07","29"
   "gaps in all 6","4.9","0.08","64"

Measured on 2 cores of an AMD EPYC; openblas with Haswell kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 3.1.2, statsmodels 0.15.0.
