.. csv-table::
   :header-rows: 1

   "design","any modifier reported","test rejects at 5%"
   "200 subjects","2.6","3.0"
   "40 subjects, 30 visits","2.8","2.8"
   "40 subjects, 6 visits","0.0","0.0"
   "rare conditions","4.8","5.0"
   "binary","5.8","5.6"
   "count","6.0","6.6"
   "dose","3.4","3.8"
   "arms","3.6","4.0"
