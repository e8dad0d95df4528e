.. csv-table::
   :header-rows: 1

   "fit","true modifiers found","FP"
   "flexible","43.8","3.5"
   "rigid","49.5","4.0"
