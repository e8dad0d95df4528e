.. csv-table::
   :header-rows: 1

   "exchangeable, 200 x 6 x 17 unless stated","ratio"
   "GEE.fit_regularized over the same 100 weights, in our fits","1493"
   "1,000 bootstrap resamples on one worker, in GEE fits","243"
   "32 BLAS threads over 1, 17 candidates","1.00"
   "32 BLAS threads over 1, 100 candidates","1.00"
   "a fit in each of two joblib workers over a fit alone","1.05"

Measured on 2 cores of an AMD EPYC; openblas with Haswell kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 3.1.2, statsmodels 0.15.0.
