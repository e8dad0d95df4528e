.. csv-table::
   :header-rows: 1

   "structure","s at 10 million","over 1 million","memory at 1 million","memory at 10 million"
   "independence","18.0","9.3","0.79","0.71"
   "exchangeable","24.5","9.9","0.79","0.71"
   "ar1","28.2","7.5","0.83","0.83"
   "unstructured","41.1","11.0","0.79","0.77"
