.. csv-table::
   :header-rows: 1

   "exchangeable, 17 candidates",""
   "rows, subjects","33,060,000; 3,312,000"
   "Parquet on disk","4.2 GB"
   "workers' memory limit","2 x 700 MB"
   "data over the combined limit","3.00"
   "largest change in an estimate or its SE after the restart","0.0e+00"
   "largest error of a blip coefficient","0.013"
