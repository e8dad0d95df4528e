.. csv-table::
   :header-rows: 1

   "design","right covariates","bias","coverage","right covariates, rigid","bias, rigid","coverage, rigid"
   "real people, none","97.0","0.009","93.5","95.0","0.013","92.0"
   "real people, line","98.0","0.005","96.0","97.5","0.009","96.5"
   "real people, U","98.5","0.007","94.5","0.0","-0.002","95.5"
   "real people, step","98.0","0.009","92.0","86.5","0.008","92.0"
   "real people, product","98.0","0.010","95.0","0.0","0.013","93.0"
   "curved in the confounder","96.5","-0.000","97.0","0.5","-0.011","93.5"
   "hidden threshold","99.0","-0.002","94.5","98.0","-0.002","94.5"
