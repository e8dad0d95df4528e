.. csv-table::
   :header-rows: 1

   "data","fit_imputed (s)","fit_adaptive (s)","single fits"
   "20 completed frames","1.6","0.18","9"
   "gaps in 2 of 6 covariates","2.1","0.11","18"
   "gaps in all 6","2.7","0.12","23"

Measured on 2 cores of an AMD EPYC; openblas with Haswell kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 3.1.2, statsmodels 0.15.0.
