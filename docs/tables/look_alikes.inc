.. csv-table::
   :header-rows: 1

   "correlation","block","modification","FP","false claim","rivals per term"
   "0.0","12","0.2","3.3","3.0","0.2"
   "0.7","12","0.2","27.0","4.0","4.6"
   "0.9","3","0.2","24.7","1.7","1.9"
   "0.9","3","0.4","9.0","4.3","0.9"
