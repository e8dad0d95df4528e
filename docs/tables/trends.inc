.. csv-table::
   :header-rows: 1

   "treatment follows","assume","bias","covered, %","placebo rejects, %"
   "a hidden trait","no_confounding","0.27","3.0","99.0"
   "a hidden trait","no_confounding, history=False","0.44","0.0","100.0"
   "a hidden trait","parallel_trends","0.01","95.0","6.0"
   "the last outcome","no_confounding","0.00","95.5","4.5"
   "the last outcome","no_confounding, history=False","0.00","95.5","4.5"
   "the last outcome","parallel_trends","-0.46","0.0","100.0"
   "both","no_confounding","0.25","37.0","69.0"
   "both","no_confounding, history=False","0.41","4.0","98.0"
   "both","parallel_trends","-0.43","4.0","100.0"

The true effect is 1. 200 samples of 400 subjects at 7 visits.
