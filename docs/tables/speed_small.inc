.. csv-table::
   :header-rows: 1

   "case","structure","ms","GEE fits","OLS fits","peak MB"
   "200 x 6","independence","31","0.48","0.94","1"
   "200 x 6","exchangeable","57","0.37","1.51","3"
   "200 x 6","ar1","46","0.23","1.33","3"
   "200 x 6","unstructured","58","0.16","1.69","3"
   "500 x 6","independence","27","0.27","0.80","3"
   "500 x 6","exchangeable","46","0.22","1.00","3"
   "500 x 6","ar1","54","0.14","1.21","6"
   "500 x 6","unstructured","67","0.12","1.46","6"
   "500 x 6, 100 candidates","independence","331","0.58","0.98","15"
   "500 x 6, 100 candidates","exchangeable","981","1.00","3.15","69"
   "500 x 6, 100 candidates","ar1","881","0.62","3.44","71"
   "200 x 6, plug-in","Exchangeable subclass","1188","6.83","23.57","5"
   "200 x 6, plug-in","Stationary","1756","2.92","45.90","5"
   "200 x 6, plug-in","Nested","1688","6.16","56.84","5"

Measured on 2 cores of an AMD EPYC; openblas with SkylakeX kernels and 2 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 3.1.2, statsmodels 0.15.0.
