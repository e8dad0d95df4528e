.. csv-table::
   :header-rows: 1

   "confounded treatment","fit","structure","effect","least","covered, %"
   "binary","fit_adaptive","independence","1.393","0.993","95.4"
   "binary","fit_adaptive","exchangeable","1.393","0.993","97.6"
   "binary","fit","exchangeable","1.395","0.995","98.8"
   "binary, constant","fit_adaptive","independence","1.399","0.999","94.0"
   "binary, constant","fit_adaptive","exchangeable","1.399","0.999","94.0"
   "binary, constant","fit","exchangeable","1.399","0.999","93.8"
   "dose","fit_adaptive","independence","1.200","0.999","95.0"
   "dose","fit_adaptive","exchangeable","1.200","0.999","97.4"
   "dose","fit","exchangeable","1.200","0.999","97.6"
   "dose with habits","fit_adaptive","independence","1.048","1.000","94.4"
   "dose with habits","fit_adaptive","exchangeable","1.057","1.007","94.4"
   "dose with habits","fit","exchangeable","1.126","1.002","94.2"

The true effect is 1. 500 samples of 300 subjects.
