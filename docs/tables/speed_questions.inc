.. csv-table::
   :header-rows: 1

   "question","fits","growth with ten times the rows","memory over the fit's"
   "three strategies over six visits","9.9","9.3","2.9"
   "a rule with ``horizon=6``","22.9","7.3","3.0"
   "``individual_effects``","0.5","1.0","0.3"
   "``placebo_test``","0.1","8.3","0.1"
   "``average_outcome``","0.1","8.3","0.1"
   "``subgroup_table`` of three","0.7","8.7","0.3"

Measured on 2 cores of an Intel(R) Xeon(R) Processor @ 2.60GHz; openblas with SkylakeX kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 2.3.3, statsmodels 0.15.0.
