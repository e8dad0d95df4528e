.. csv-table::
   :header-rows: 1

   "design","formula","bias","covered, %","placebo rejects, %"
   "parallel trends","``y ~ a * (x + b)``","0.01","96.0","5.5"
   "later cohorts gain more","``y ~ a * (x + b)``","0.00","95.5","3.0"
   "later cohorts gain more","``y ~ a * (x + b + visit)``","0.00","95.5","3.0"
   "the trait moves the trend","``y ~ a * (x + b)``","0.39","21.5","24.5"

The effect at the third visit. 200 samples of 400 subjects at 7 visits.
