.. csv-table::
   :header-rows: 1

   "effect","best gain","rule's gain","estimate","covered, %","claims a gain, %","one-visit rule warns, %"
   "as described","1.38","1.30","1.33","98.0","98.0","100.0"
   "none","0.00","0.00","0.17","94.0","6.0","0.0"

50 samples of 600 subjects.
