.. csv-table::
   :header-rows: 1

   "follow-up","strategy","true risk","bias","spread","covered, %","spread by weighting"
   "closes","never","0.359","-0.000","0.018","94.0","0.040"
   "closes","always","0.184","-0.001","0.012","98.0","0.039"
   "closes","when ill","0.247","-0.002","0.010","93.0","0.036"
   "competing","never","0.316","-0.003","0.015","98.0",""
   "competing","always","0.167","-0.001","0.012","94.0",""
   "competing","when ill","0.221","-0.002","0.009","97.0",""
   "drop out","never","0.359","0.001","0.026","94.0",""
   "drop out","always","0.184","-0.003","0.018","92.0",""
   "drop out","when ill","0.247","-0.003","0.013","95.0",""

The risk over six visits. 100 samples of 3,000 subjects.
