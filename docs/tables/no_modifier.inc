.. csv-table::
   :header-rows: 1

   "design","any modifier reported","test rejects at 5%"
   "200 subjects","2.4","5.8"
   "40 subjects, 30 visits","2.8","5.6"
   "40 subjects, 6 visits","0.8","6.0"
   "rare conditions","3.8","4.0"
   "binary","5.8","4.8"
   "count","6.0","6.0"
   "dose","3.4","3.6"
   "arms","3.6","6.4"
