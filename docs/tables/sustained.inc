.. csv-table::
   :header-rows: 1

   "treatment","visits","true effect","bias","covered, %"
   "switching","1","1.108","-0.003","96.3"
   "switching","2","2.116","-0.004","96.0"
   "switching","3","2.423","-0.005","96.3"
   "starting","1","0.930","-0.003","95.0"
   "starting","2","1.331","0.004","94.3"
   "starting","3","1.651","0.009","95.0"

300 samples of 500 subjects.
