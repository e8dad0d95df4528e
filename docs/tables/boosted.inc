.. csv-table::
   :header-rows: 1

   "propensity","bias","SD","coverage"
   "logistic","1.196","0.068","0.0"
   "boosted trees","0.124","0.061","65.6"

0 of 1,000 fits failed.
