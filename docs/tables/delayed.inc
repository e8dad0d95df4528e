.. csv-table::
   :header-rows: 1

   "average effect","bias / SD","coverage","EXACT"
   "lag 0","-0.03","95.6","97.4"
   "lag 1","-0.09","96.0","94.8"
   "lag 2","-0.03","94.2","95.0"
   "lags 0 to 1","-0.09","94.8",""
   "lags 0 to 2","-0.07","94.4",""
