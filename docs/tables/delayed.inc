.. csv-table::
   :header-rows: 1

   "average effect","bias / SD","coverage","EXACT"
   "lag 0","-0.01","96.2","97.6"
   "lag 1","-0.09","95.8","95.2"
   "lag 2","-0.05","93.4","94.8"
   "lags 0 to 1","-0.07","95.6",""
   "lags 0 to 2","-0.08","94.2",""
