.. csv-table::
   :header-rows: 1

   "cohort","true risk, always","error","TMLE's","error of the difference","TMLE's","covered: never, always, difference"
   "a rare event","0.0093","0.0030","0.0084","0.0062","0.0110","96%, 96%, 98%"
   "risks that differ widely","0.1070","0.0101","0.0196","0.0171","0.0256","93%, 97%, 98%"
   "a hazard that falls","0.2392","0.0146","0.0267","0.0215","0.0304","97%, 96%, 94%"
   "harm to the old","0.1774","0.0142","0.0324","0.0222","0.0376","93%, 94%, 93%"
   "a curved hazard","0.1632","0.0169","0.0468","0.0249","0.0490","97%, 98%, 97%"
   "only the ill start","0.4299","0.0280","0.0680","0.0466","0.0912","94%, 96%, 92%"
   "24 visits, few starts","0.1158","0.0220","0.0785","0.0345","0.0737","96%, 97%, 98%"

Root mean square errors at the last visit, over 100 samples.
