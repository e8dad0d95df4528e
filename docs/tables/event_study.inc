.. csv-table::
   :header-rows: 1

   "design","bias","spread","by imputation","from the last period","covered, %","band covers, %","pretrend rejects, %"
   "independent errors","0.000","0.079","0.079","0.112","94.0","95.0","3.5"
   "partly lasting errors","0.006","0.134","0.148","0.143","94.5","93.0","5.0"
   "a random walk","0.000","0.209","0.248","0.216","95.5","94.5","2.0"
   "1 treated of 40","-0.178","0.876","1.010","1.004","96.0","97.5","2.5"
   "4 treated of 40","-0.017","0.484","0.588","0.541","97.0","99.0","2.0"
   "the treated drift by 0.1","0.386","0.126","0.135","0.129","15.5","15.0","57.5"

The overall effect. 200 samples of 12 periods, and 240 subjects unless stated.
