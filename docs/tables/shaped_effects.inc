.. csv-table::
   :header-rows: 1

   "design","individual_effects","get_effect","causal forest"
   "real people, none","0.032 (96)","0.022 (90)","0.165 (95)"
   "real people, line","0.045 (98)","0.039 (92)","0.174 (95)"
   "real people, U","0.056 (98)","0.058 (94)","0.179 (94)"
   "real people, step","0.099 (87)","0.138 (70)","0.176 (95)"
   "real people, product","0.049 (99)","0.048 (96)","0.216 (91)"
   "curved in the confounder","0.123 (97)","0.150 (89)","0.446 (91)"
   "hidden threshold","0.040 (99)","0.038 (97)","0.191 (95)"
   "ACIC 2016","0.286 (87)","0.261 (51)","0.311 (75)"
