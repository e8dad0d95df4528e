.. csv-table::
   :header-rows: 1

   "design","structure","FN","FP","EXACT","AFP"
   "setting 1, 4 to 6 visits","independence","0.0 [0.2]","2.8 [6.0]","97.2 [93.8]","0.03 [0.06]"
   "setting 1, 4 to 6 visits","exchangeable","0.0 [0.4]","3.0 [6.0]","97.0 [93.6]","0.03 [0.06]"
   "setting 1, 4 to 6 visits","unstructured","0.0 [1.4]","3.4 [5.0]","96.6 [93.6]","0.04 [0.05]"
   "setting 2, 4 to 6 visits","independence","0.0 [0.6]","4.6 [5.6]","95.4 [94.0]","0.05 [0.06]"
   "setting 2, 4 to 6 visits","exchangeable","0.0 [0.8]","2.6 [4.8]","97.4 [94.6]","0.03 [0.05]"
   "setting 2, 4 to 6 visits","unstructured","0.0 [1.4]","3.8 [5.2]","96.2 [93.6]","0.04 [0.05]"

0 of 3,000 fits failed. Monte Carlo error of exact selection: up to 0.9. Cells in bold: 0.
