.. csv-table::
   :header-rows: 1

   "design","individual_effects","get_effect","causal forest"
   "real people, none","0.032 (94)","0.023 (93)","0.165 (95)"
   "real people, line","0.045 (97)","0.041 (91)","0.174 (95)"
   "real people, U","0.055 (98)","0.059 (95)","0.178 (94)"
   "real people, step","0.110 (85)","0.138 (79)","0.176 (95)"
   "real people, product","0.050 (98)","0.049 (96)","0.217 (90)"
   "curved in the confounder","0.121 (97)","0.149 (89)","0.446 (91)"
   "hidden threshold","0.040 (99)","0.039 (97)","0.191 (95)"
   "ACIC 2016","0.286 (87)","0.261 (88)","0.311 (75)"
