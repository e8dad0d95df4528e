.. csv-table::
   :header-rows: 1

   "modifiers","test rejects","any selected","modifiers among terms above 0.9"
   "none","9","9","0 of 1"
   "one faint","62","61","27 of 27"
   "four faint","81","55","57 of 64"
   "twenty faint","87","58","149 of 149"
   "twelve related","89","66","10 of 10"
   "three clear","100","100","300 of 303"
   "none, 100 subjects","10","4",""
   "none, 20 clusters","6","2",""
   "none, skewed dose","5","5",""
