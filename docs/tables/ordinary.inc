.. csv-table::
   :header-rows: 1

   "design","bias","spread","standard error","coverage","false claim","warned"
   "drift","0.004","0.051","0.054","96.0","6.0","0.0"
   "ten weak curves","0.006","0.053","0.056","95.5","6.5","0.0"
   "ten weak products","-0.002","0.056","0.057","96.0","4.5","0.0"
   "only the sick","-0.014","0.119","0.128","95.5","2.0","8.0"
   "trial of 16 clinics","-0.005","0.245","0.311","97.5","1.0","1.0"

The trial's interval is 1.18 times as wide as that of least squares with a jackknife over clinics.
