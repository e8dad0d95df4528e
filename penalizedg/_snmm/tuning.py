"""The constants that decide whether a treatment persists, each with its reason."""

# With five visits that correlate at 0.7, the first gets a negative weight from about here on.
PERSISTENT = 0.2
PERSISTENT_Z = 3  # standard errors of a correlation, so that a small sample is not misjudged
# Real panels keep about 0.2 with the last treatment in the propensity, and over 0.6 without it.
UNADJUSTED = 0.35

# A level for each subject. The rows are those whose lags are known, so one fewer than the visits.
FEWEST_CENTRED_ROWS = 4  # with fewer a half is one row, and the jackknife corrects nothing
CENTRED_ROWS_PER_LAG = 2  # more, so that each half outlasts the errors that a lag's rows share
LEAST_WITHIN = 1e-8  # of a column's squares; far above rounding, and far below any real variation
