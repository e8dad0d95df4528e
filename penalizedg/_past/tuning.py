"""The constants that decide whether a fit adjusts for the past, each with its reason."""

# In standard errors of the shift that adjusting would make.
CONFOUNDS_Z = 2.0  # adjusting costs a sound study nothing, so the test is liberal
CLEARLY_CONFOUNDS_Z = 3.3  # leaving out first visits changes the question, so once in 1,000
COSTLY = 0.5  # of the treatment's variance; if adjusting leaves less, the need must be clear too
PREDICTS_PVALUE = 0.001  # that the past is unrelated to the treatment, or to the outcome

# With more lagged covariates, one joins only if it predicts the treatment or the outcome by LAG_Z.
FEW_LAGS, LAG_Z = 5, 2.0
LEAST_ROWS_PER_COLUMN = 5  # with fewer, the test is noise, and the adjusted fit would be too

# Designs in which the earlier treatments settle the next one.
LEAST_LEFT = 0.02  # of the treatment's variance; with less, errors would grow sevenfold
LEAST_IN_SEQUENCE = 5  # subjects, who would all agree by chance once in 16 times
SETTLED_SHARE = 0.95  # of the later visits; the rest are then a few departures from the design
SEQUENCE_ROWS = 20_000  # enough to show a design
