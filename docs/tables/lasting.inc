.. csv-table::
   :header-rows: 1

   "subjects who switch","bias","coverage"
   "0%","0.009","95.7"
   "10%","0.001","95.0"
   "50%","0.003","96.0"
