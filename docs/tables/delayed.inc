.. csv-table::
   :header-rows: 1

   "average effect","bias / SD","coverage","EXACT"
   "lag 0","-0.02","96.2","97.6"
   "lag 1","-0.10","95.4","95.0"
   "lag 2","-0.03","93.8","95.0"
   "lags 0 to 1","-0.09","95.2",""
   "lags 0 to 2","-0.07","94.6",""
