.. csv-table::
   :header-rows: 1

   "average effect","best gain","rule's gain","estimate","covered, %","claims a gain, %"
   "0.5","0.602","0.600","0.590","93.3","100.0"
   "0.15","0.181","0.155","0.140","92.0","52.0"
   "0.0","0.000","0.000","-0.002","97.3","0.7"

150 samples of 300 subjects.
