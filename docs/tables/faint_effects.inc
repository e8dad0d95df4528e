.. csv-table::
   :header-rows: 1

   "modifiers","error","error, get_effect","covered","covered, get_effect","first 5: error","first 5: causal forest"
   "none","0.064","0.052","99","88","0.092","0.160"
   "one faint","0.115","0.110","93","74","0.089","0.184"
   "four faint","0.171","0.219","92","42","0.181","0.219"
   "twenty faint","0.194","0.266","91","35","0.187","0.237"
   "twelve related","0.118","0.168","97","53","0.124","0.166"
   "three clear","0.115","0.095","98","94","0.088","0.460"
