.. csv-table::
   :header-rows: 1

   "fit","true modifiers found","FP"
   "flexible","44.2","4.0"
   "rigid","50.0","3.5"
