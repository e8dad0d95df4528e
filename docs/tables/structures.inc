.. csv-table::
   :header-rows: 1

   "true structure","Independence","Exchangeable","Autoregressive","Unstructured"
   "exchangeable","0.0","73.0","0.0","27.0"
   "ar1","0.0","0.0","83.0","17.0"
