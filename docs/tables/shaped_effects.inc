.. csv-table::
   :header-rows: 1

   "design","error","error, get_effect","covered","covered, get_effect"
   "real people, none","0.032","0.022","96","90"
   "real people, line","0.045","0.039","98","92"
   "real people, U","0.055","0.058","98","94"
   "real people, step","0.099","0.138","87","70"
   "real people, product","0.050","0.048","99","96"
   "ACIC 2016","0.281","0.261","88","51"
