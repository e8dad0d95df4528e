.. csv-table::
   :header-rows: 1

   "modifiers","individual_effects","get_effect","first 20: individual_effects","first 20: causal forest"
   "none","0.059 (99)","0.046 (94)","0.078 (96)","0.152 (99)"
   "one faint","0.118 (93)","0.110 (88)","0.094 (97)","0.189 (97)"
   "four faint","0.174 (91)","0.219 (91)","0.176 (91)","0.230 (94)"
   "twenty faint","0.194 (91)","0.265 (94)","0.190 (93)","0.244 (92)"
   "twelve related","0.094 (98)","0.172 (94)","0.105 (98)","0.173 (98)"
   "three clear","0.120 (98)","0.102 (95)","0.107 (99)","0.477 (73)"
