.. csv-table::
   :header-rows: 1

   "design","structure","FN","FP","EXACT","AFP"
   "setting 1, n 200, drives both","independence","17.4 [14.2]","17.2 [23.2]","68.2 [65.8]","0.20 [0.35]"
   "setting 1, n 200, drives both","exchangeable","16.8 [13.4]","16.2 [24.4]","69.6 [65.0]","0.18 [0.35]"
   "setting 1, n 200, drives both","unstructured","17.0 [13.8]","15.6 [22.0]","69.6 [66.6]","0.18 [0.31]"
   "setting 2, n 200, drives both","independence","38.6 [46.2]","21.0 [25.2]","49.2 [41.2]","0.24 [0.34]"
   "setting 2, n 200, drives both","exchangeable","33.4 [42.6]","24.2 [23.8]","50.0 [45.6]","0.27 [0.33]"
   "setting 2, n 200, drives both","unstructured","34.2 [43.0]","24.4 [24.4]","48.8 [44.6]","0.27 [0.34]"
   "setting 1, n 500, drives both","independence","2.8 [2.0]","9.0 [16.4]","88.6 [81.6]","0.10 [0.20]"
   "setting 1, n 500, drives both","exchangeable","2.4 [2.0]","13.0 [17.4]","85.0 [80.6]","0.13 [0.22]"
   "setting 1, n 500, drives both","unstructured","2.0 [0.8]","14.4 [17.0]","83.8 [82.2]","0.15 [0.21]"
   "setting 2, n 500, drives both","independence","6.6 [7.8]","23.4 [15.2]","**72.6 [78.0]**","0.25 [0.20]"
   "setting 2, n 500, drives both","exchangeable","5.0 [7.4]","21.2 [16.2]","75.6 [77.4]","0.24 [0.21]"
   "setting 2, n 500, drives both","unstructured","4.8 [6.4]","22.0 [16.2]","75.0 [78.8]","0.24 [0.20]"

0 of 6,000 fits failed. Monte Carlo error of exact selection: up to 2.2. Cells in bold: 1.
