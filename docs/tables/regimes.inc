.. csv-table::
   :header-rows: 1

   "effect","best gain","rule's gain","estimate","covered, %","claims a gain, %"
   "as described","1.38","1.30","1.37","98.0","98.0"
   "none","0.00","0.00","0.09","94.0","4.0"

50 samples of 600 subjects.
