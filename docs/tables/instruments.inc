.. csv-table::
   :header-rows: 1

   "the offer is made","median bias","without the instrument","covered, %","unbounded, %","false modifier, %"
   "at each visit","-0.01","0.60","94","0","3"
   "at each visit, and weak","0.14","0.76","98","25","0"
   "once; uptake is kept","0.01","0.66","94","0","3"
   "once; uptake changes, effects last","-0.05","0.21","96","0","5"

100 samples of 800 subjects at 5 visits.
