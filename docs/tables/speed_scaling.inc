.. csv-table::
   :header-rows: 1

   "4,000 subjects x 6 visits","first, ms","second, ms","ratio"
   "``average_effect`` after ``fit_adaptive``, 5 and 50 subgroups","154","447","2.9"
   "``average_effect`` after ``fit_adaptive``, 20 and 200 subgroups","235","607","2.6"
   "``sensitivity`` after ``fit_adaptive``, 5 and 50 subgroups","446","1,342","3.0"
   "``sensitivity`` after ``fit_adaptive``, 20 and 200 subgroups","682","2,098","3.1"
   "``average_effect`` after ``fit``, 5 and 50 subgroups","69","203","2.9"
   "``average_effect`` after ``fit``, 20 and 200 subgroups","114","1,010","8.9"
   "``sensitivity`` after ``fit``, 5 and 50 subgroups","221","698","3.2"
   "``sensitivity`` after ``fit``, 20 and 200 subgroups","400","3,282","8.2"
   "``save``, times as datetime64 and as ``datetime.date``","33","40","1.2"
   "``load``, times as datetime64 and as ``datetime.date``","48","46","1.0"

Measured on 2 cores of an Intel(R) Xeon(R) Processor @ 2.60GHz; openblas with SkylakeX kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 2.3.3, statsmodels 0.15.0.
