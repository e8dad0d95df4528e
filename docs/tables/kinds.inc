.. csv-table::
   :header-rows: 1

   "design","right model","largest bias / SD","coverage","EXACT"
   "binary","propensity","0.13","93.8 to 95.2","97.4"
   "binary","treatment-free","0.09","93.2 to 95.8","96.2"
   "count","propensity","0.10","94.0 to 95.8","97.4"
   "count","treatment-free","0.07","94.0 to 95.8","97.4"
   "dose","propensity","0.04","94.2 to 94.4","98.4"
   "dose","treatment-free","0.10","94.0 to 94.2","97.0"
   "arms","propensity","0.11","93.0 to 95.0","97.2"
   "arms","treatment-free","0.03","93.4 to 94.6","98.2"

0 of 4,000 fits failed.
