.. csv-table::
   :header-rows: 1

   "4,000 subjects x 6 visits","first, ms","second, ms","ratio"
   "``average_effect`` after ``fit_adaptive``, 5 and 50 subgroups","97","319","3.3"
   "``average_effect`` after ``fit_adaptive``, 20 and 200 subgroups","210","580","2.8"
   "``sensitivity`` after ``fit_adaptive``, 5 and 50 subgroups","283","956","3.4"
   "``sensitivity`` after ``fit_adaptive``, 20 and 200 subgroups","438","1,654","3.8"
   "``average_effect`` after ``fit``, 5 and 50 subgroups","43","149","3.5"
   "``average_effect`` after ``fit``, 20 and 200 subgroups","80","996","12.5"
   "``sensitivity`` after ``fit``, 5 and 50 subgroups","138","526","3.8"
   "``sensitivity`` after ``fit``, 20 and 200 subgroups","240","3,292","13.7"
   "``save``, times as datetime64 and as ``datetime.date``","18","22","1.3"
   "``load``, times as datetime64 and as ``datetime.date``","26","31","1.2"

Measured on 2 cores of an AMD EPYC; openblas with Haswell kernels and 1 threads for the peers; Python 3.11.7, NumPy 2.4.6, pandas 3.1.2, statsmodels 0.15.0.
