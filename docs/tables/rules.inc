.. csv-table::
   :header-rows: 1

   "average effect","best gain","rule's gain","estimate","covered, %","claims a gain, %"
   "0.5","0.602","0.600","0.596","96.7","100.0"
   "0.15","0.181","0.155","0.142","93.3","50.0"
   "0.0","0.000","0.000","-0.013","95.3","1.3"

150 samples of 300 subjects.
