.. csv-table::
   :header-rows: 1

   "exchangeable, 200 x 6 x 17 unless stated","ratio"
   "GEE.fit_regularized over the same 100 weights, in our fits","1152"
   "1,000 bootstrap resamples on one worker, in GEE fits","179"
   "32 BLAS threads over 1, 17 candidates","0.99"
   "32 BLAS threads over 1, 100 candidates","1.00"
   "a fit in each of two joblib workers over a fit alone","1.00"
