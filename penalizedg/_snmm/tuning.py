"""The constants that decide whether a treatment persists, each with its reason."""

# With five visits that correlate at 0.7, the first gets a negative weight from about here on.
PERSISTENT = 0.2
PERSISTENT_Z = 3  # standard errors of a correlation, so that a small sample is not misjudged
# Real panels keep about 0.2 with the last treatment in the propensity, and over 0.6 without it.
UNADJUSTED = 0.35
