.. csv-table::
   :header-rows: 1

   "structure","s at 10 million","over 1 million","memory at 1 million","memory at 10 million"
   "independence","35.8","11.9","1.78","1.78"
   "exchangeable","36.3","10.1","1.78","1.78"
   "ar1","47.6","15.3","1.78","1.78"
   "unstructured","46.6","8.8","1.78","1.78"
