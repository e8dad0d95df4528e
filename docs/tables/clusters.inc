.. csv-table::
   :header-rows: 1

   "clinics","coverage","FP","coverage without cluster=","FP without cluster="
   "12","95.0","1.5","63.0","57.5"
   "30","96.5","3.0","63.5","62.0"
