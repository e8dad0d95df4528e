.. csv-table::
   :header-rows: 1

   "average effect","bias / SD","coverage","EXACT"
   "lag 0","-0.03","96.4","97.0"
   "lag 1","-0.10","96.0","94.8"
   "lag 2","-0.02","94.4","94.4"
   "lags 0 to 1","-0.09","95.2",""
   "lags 0 to 2","-0.07","95.2",""
