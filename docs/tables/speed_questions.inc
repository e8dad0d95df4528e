.. csv-table::
   :header-rows: 1

   "question","fits","growth with ten times the rows","memory over the fit's"
   "three strategies over six visits","9.1","9.7","4.4"
   "a rule with ``horizon=6``","22.4","7.7","4.4"
   "``individual_effects``","0.4","1.2","0.3"
   "``placebo_test``","0.1","7.3","0.1"
   "``average_outcome``","0.1","7.8","0.1"
   "``subgroup_table`` of three","0.8","7.0","0.4"

Measured on 2 cores of an AMD EPYC; openblas with Haswell kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 3.1.2, statsmodels 0.15.0.
