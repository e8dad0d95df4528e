.. csv-table::
   :header-rows: 1

   "trial","bias","spread","covered, %","power, %"
   "parallel","-0.002","0.198 / 0.197","96.5 / 95.8","68.0 / 68.8"
   "crossover","0.012","0.226 / 0.226","96.5 / 96.0","56.8 / 60.5"
   "cluster","-0.002","0.206 / 0.206","96.0 / 95.0","61.5 / 67.0"
   "stepped wedge","-0.000","0.103 / 0.103","95.8 / 94.8","99.2 / 99.8"
   "stepped wedge, no C(clinic)","-0.013","0.209 / 0.098","96.0 / 95.8","51.2 / 100.0"

Each pair is the recipe, and then the usual analysis. 400 samples.
