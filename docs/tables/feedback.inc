.. csv-table::
   :header-rows: 1

   "design","rejections at 5%"
   "carry-over, n 2,000","100.0"
   "both models right, n 200","3.4"
   "both models right, n 2,000","6.4"
