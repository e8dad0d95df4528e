.. csv-table::
   :header-rows: 1

   "design","structure","FN","FP","EXACT","AFP"
   "setting 1, n 200, drives treatment","independence","13.6 [11.8]","7.2 [5.4]","81.0 [83.0]","0.08 [0.06]"
   "setting 1, n 200, drives treatment","exchangeable","14.6 [12.2]","6.4 [5.2]","80.6 [82.8]","0.07 [0.06]"
   "setting 1, n 200, drives treatment","unstructured","15.4 [13.2]","6.4 [5.0]","80.4 [81.8]","0.07 [0.05]"
   "setting 2, n 200, drives treatment","independence","33.4 [35.8]","10.0 [5.6]","60.6 [61.4]","0.10 [0.07]"
   "setting 2, n 200, drives treatment","exchangeable","30.4 [36.6]","8.6 [4.4]","64.6 [61.2]","0.09 [0.05]"
   "setting 2, n 200, drives treatment","unstructured","31.8 [35.6]","9.4 [3.6]","62.8 [62.0]","0.09 [0.04]"
   "setting 1, n 500, drives treatment","independence","0.8 [1.4]","1.6 [4.0]","97.6 [94.6]","0.02 [0.04]"
   "setting 1, n 500, drives treatment","exchangeable","0.8 [1.4]","2.0 [3.6]","97.2 [95.0]","0.02 [0.04]"
   "setting 1, n 500, drives treatment","unstructured","1.0 [1.8]","2.6 [2.8]","96.4 [95.4]","0.03 [0.03]"
   "setting 2, n 500, drives treatment","independence","3.2 [1.6]","5.2 [2.6]","92.2 [96.0]","0.05 [0.03]"
   "setting 2, n 500, drives treatment","exchangeable","2.8 [1.8]","5.0 [2.2]","92.8 [96.2]","0.05 [0.02]"
   "setting 2, n 500, drives treatment","unstructured","3.0 [1.8]","4.4 [2.0]","93.2 [96.2]","0.05 [0.02]"

0 of 6,000 fits failed. Monte Carlo error of exact selection: up to 2.2. Cells in bold: 0.
