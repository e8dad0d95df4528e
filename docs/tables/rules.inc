.. csv-table::
   :header-rows: 1

   "average effect","best gain","rule's gain","estimate","covered, %","claims a gain, %"
   "0.5","0.602","0.600","0.596","97.3","100.0"
   "0.15","0.181","0.155","0.143","93.3","51.3"
   "0.0","0.000","0.000","-0.011","96.0","1.3"

150 samples of 300 subjects.
