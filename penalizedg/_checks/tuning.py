"""The constants that decide which warnings and remarks a fit gives, each with its reason."""

# Overlap.
POOR_OVERLAP = 0.2  # standard errors are then over twice those of a trial of the same size
# A - pi gives a row whose treatment was nearly certain nearly no weight, so such rows do no harm
# until they are most of the data. A tenth of them is worth a remark. So is a warning, if their
# treatment was certain to within the fit's precision, as with a contraindication.
NEAR_CERTAIN, CERTAIN = 1e-3, 1e-9
SOME_ROWS, MOST_ROWS = 0.1, 0.5

# Probabilities that do not fit the treatments.
# Correct probabilities lose to their complements by this log likelihood once in a million times.
REVERSED = 14
REVERSED_Z = 2  # and by this many standard errors, as whole clusters may have been randomised
MISCALIBRATED_Z = 6  # standard errors between the mean propensity and the share treated

# Too little data.
LEAST_CARRIERS = 7  # subjects in effect; with fewer, a modifier's standard error is not reliable
FEW_CLUSTERS = 10  # in effect; with fewer, even the jackknife and Student's t cover erratically
EVENTS_PER_TERM = 10  # the usual rule for ratio models, asked of the arm with the fewest

# Subjects who leave.
HEAVY_SHARE, HEAVY_RATIO = 0.1, 20  # of a visit's weight on one row, and times its mean weight
# Intervals show the price of a heavy weight, until one subject outweighs all others at a visit.
# Only then do weights that nobody asked for call for an action.
OUTWEIGHS = 0.5
# A treatment that persists.
NEARLY_KEPT = 0.95  # as a correlation. So few switch that the fit cannot adjust for the past.

# A level for each subject. The bias at one of T visits is about 0.6 / T residual SDs, and its error
# 2.8 over the root of the subjects. From this many for each T^2, that is half a standard error.
SUBJECTS_PER_SQUARED_VISIT = 5
TELLS_THE_HALF = 0.25  # R^2 of a row's half on the modifiers; the time itself gives 0.75
