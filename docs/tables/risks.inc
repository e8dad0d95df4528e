.. csv-table::
   :header-rows: 1

   "follow-up","strategy","true risk","bias","spread","covered, %","spread by weighting"
   "closes","never","0.359","-0.001","0.018","96.0","0.040"
   "closes","always","0.184","0.003","0.023","95.0","0.039"
   "closes","when ill","0.247","-0.003","0.018","94.0","0.036"
   "competing","never","0.316","-0.004","0.016","99.0",""
   "competing","always","0.167","0.003","0.024","93.0",""
   "competing","when ill","0.221","-0.003","0.018","93.0",""
   "drop out","never","0.359","0.001","0.023","95.0",""
   "drop out","always","0.184","0.005","0.030","95.0",""
   "drop out","when ill","0.247","-0.004","0.020","94.0",""

The risk over six visits. 100 samples of 3,000 subjects.
