.. csv-table::
   :header-rows: 1

   "structure","weighting","bias","SD","coverage"
   "independence","gee","-0.001","0.040","95.2"
   "exchangeable","gee","-0.148","0.023","0.0"
   "exchangeable","sequential","-0.000","0.026","95.4"
   "exchangeable","default","-0.000","0.026","95.4"

0 of 2,000 fits failed.
