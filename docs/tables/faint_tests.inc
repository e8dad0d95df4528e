.. csv-table::
   :header-rows: 1

   "modifiers","test rejects","any selected","modifiers among terms above 0.9"
   "none","6","6","0 of 1"
   "one faint","60","60","59 of 63"
   "four faint","74","54","120 of 130"
   "twenty faint","86","50","288 of 288"
   "twelve related","90","62","4 of 5"
   "three clear","100","100","600 of 609"
   "none, 100 subjects","8","3",""
   "none, 20 clusters","6","2",""
   "none, skewed dose","4","6",""
