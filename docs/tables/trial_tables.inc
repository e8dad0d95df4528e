.. csv-table::
   :header-rows: 1

   "study","each arm covered, %","sex","site","age","visit"
   "mean","96.2, 94.5","4.0","4.2","4.8","4.8"
   "rate","95.0, 95.0","6.0","4.2","4.5","5.5"
   "risk","97.2, 95.2","2.5","4.2","4.5","4.5"
   "confounded","94.2, 94.0","3.2","4.0","3.0","3.8"
   "clusters","95.2, 95.2","2.8","3.2","1.5","5.5"
   "three arms","96.0, 95.0, 95.8","5.2","2.2","2.0","4.0"
   "three arms, estimated chances","96.8, 96.8, 96.5","2.0","2.0","2.0","4.0"

Under each variable, the % of its tests that reject at 5%. 400 samples.
