.. csv-table::
   :header-rows: 1

   "clinics","coverage","FP","coverage without cluster=","FP without cluster="
   "12","95.0","1.5","64.5","58.0"
   "30","96.5","2.5","64.5","63.5"
