.. csv-table::
   :header-rows: 1

   "fit","propensity","bias","SD","coverage"
   "fit()","logistic","1.196","0.068","0.0"
   "fit()","boosted trees","0.124","0.061","65.6"
   "fit_adaptive()","boosted trees","0.000","0.069","94.6"
   "fit_adaptive()","learned","0.001","0.070","94.8"

0 of 1,000 fits failed.
