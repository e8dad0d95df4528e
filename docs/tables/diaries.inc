.. csv-table::
   :header-rows: 1

   "treatment follows","visits","``history=True``","the default","``| id``"
   "a hidden trait and the last outcome","8","0.18, 0.087, 51%","0.01, 0.125, 85%","-0.02, 0.095, 94%"
   "a hidden trait and the last outcome","20","0.14, 0.053, 28%","0.00, 0.055, 95%","0.00, 0.055, 95%"
   "the last outcome","8","-0.01, 0.077, 94%","-0.01, 0.077, 94%","-0.02, 0.075, 95%"
   "the last outcome","20","0.00, 0.047, 92%","0.00, 0.047, 93%","0.00, 0.048, 92%"
   "the mean of all earlier outcomes","8","0.11, 0.082, 70%","-0.03, 0.080, 96%","-0.03, 0.080, 96%"
   "the mean of all earlier outcomes","20","0.07, 0.048, 75%","-0.02, 0.044, 91%","-0.02, 0.044, 91%"

Each cell has the bias, the standard deviation and the coverage. The true effect is 0.5. 200 samples of 150 subjects.
