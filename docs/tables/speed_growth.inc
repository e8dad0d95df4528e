.. csv-table::
   :header-rows: 1

   "structure","s at 10 million","over 1 million","memory at 1 million","memory at 10 million"
   "independence","10.5","9.8","0.79","0.71"
   "exchangeable","11.7","10.8","0.79","0.71"
   "ar1","16.2","10.0","0.84","0.84"
   "unstructured","25.2","9.9","0.79","0.78"
