.. csv-table::
   :header-rows: 1

   "subjects who switch","bias","coverage"
   "0%","0.009","95.7"
   "10%","0.003","94.3"
   "50%","0.000","96.0"
