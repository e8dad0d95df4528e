.. csv-table::
   :header-rows: 1

   "design","structure","FN","FP","EXACT","AFP"
   "setting 1, n 500, correlation 0.4","independence","0.0 [0.4]","3.4 [7.2]","96.6 [92.4]","0.03 [0.08]"
   "setting 1, n 500, correlation 0.4","exchangeable","0.0 [0.4]","3.2 [7.2]","96.8 [92.4]","0.03 [0.08]"
   "setting 1, n 500, correlation 0.4","unstructured","0.0 [0.4]","3.2 [5.6]","96.8 [94.0]","0.03 [0.06]"
   "setting 2, n 500, correlation 0.4","independence","0.2 [0.0]","3.0 [5.4]","96.8 [94.6]","0.03 [0.05]"
   "setting 2, n 500, correlation 0.4","exchangeable","0.2 [0.0]","3.2 [5.8]","96.6 [94.2]","0.03 [0.06]"
   "setting 2, n 500, correlation 0.4","unstructured","0.4 [0.0]","2.8 [4.6]","96.8 [95.4]","0.03 [0.05]"
   "setting 1, n 500, correlation 0.8","independence","0.0 [0.0]","3.6 [5.8]","96.4 [94.2]","0.04 [0.06]"
   "setting 1, n 500, correlation 0.8","exchangeable","0.0 [0.0]","3.4 [5.2]","96.6 [94.8]","0.03 [0.06]"
   "setting 1, n 500, correlation 0.8","unstructured","0.0 [0.0]","3.4 [4.6]","96.6 [95.4]","0.03 [0.05]"
   "setting 2, n 500, correlation 0.8","independence","0.0 [0.2]","3.0 [8.8]","97.0 [91.0]","0.03 [0.09]"
   "setting 2, n 500, correlation 0.8","exchangeable","0.0 [0.2]","2.0 [6.6]","98.0 [93.2]","0.02 [0.07]"
   "setting 2, n 500, correlation 0.8","unstructured","0.0 [0.0]","2.2 [6.4]","97.8 [93.6]","0.02 [0.07]"

0 of 6,000 fits failed. Monte Carlo error of exact selection: up to 0.8. Cells in bold: 0.
