.. csv-table::
   :header-rows: 1

   "design","right covariates","bias","coverage","right covariates, rigid","bias, rigid","coverage, rigid"
   "real people, none","97.0","0.010","94.0","94.0","0.017","92.5"
   "real people, line","97.5","0.008","95.5","96.5","0.014","94.5"
   "real people, U","98.5","0.008","94.5","0.0","0.006","94.0"
   "real people, step","97.0","0.011","92.5","85.5","0.013","92.0"
   "real people, product","97.5","0.013","93.0","0.0","0.016","92.5"
   "curved in the confounder","96.5","-0.000","96.5","0.5","-0.011","93.0"
   "hidden threshold","98.5","0.001","94.5","97.5","0.003","94.0"
