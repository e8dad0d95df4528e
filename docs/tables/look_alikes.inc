.. csv-table::
   :header-rows: 1

   "correlation","block","modification","FP","false claim","rivals per term"
   "0.0","12","0.2","3.3","3.0","0.2"
   "0.7","12","0.2","26.3","3.7","4.5"
   "0.9","3","0.2","24.3","1.7","1.9"
   "0.9","3","0.4","8.7","4.0","0.9"
