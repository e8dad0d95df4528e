.. csv-table::
   :header-rows: 1

   "design","any modifier reported","test rejects at 5%"
   "200 subjects","3.8","3.8"
   "40 subjects, 30 visits","3.2","3.2"
   "40 subjects, 6 visits","0.4","0.4"
   "rare conditions","6.2","6.2"
   "binary","5.0","5.0"
   "count","7.4","7.4"
   "dose","4.4","4.2"
   "arms","5.0","5.0"
