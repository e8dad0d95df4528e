"""The constants of the questions about courses of treatment, each with its reason."""

# Those who are not seen again.
ATTRITION_Z = 4  # standard errors, which chance exceeds once in 15,000 times
UNAVAILABLE_Z = 3  # lower, as this bias is the rule in a trial, and its remedy costs nothing
MOST_SHARES = 50  # visits, beyond which neighbours share one chance of being seen again

# Strategies that the data hardly show.
FEW_FOLLOWERS, FEW_FOLLOWERS_SHARE = 10, 0.05  # under both of these, a model speaks for them
SOME_LATE = 0.1  # of the subjects: fewer who start late cannot move a mean by much
DOSE_MARGIN = 0.05  # of the doses' range: a round number just beyond it is no extrapolation

# An effect that drifts over the visits.
MOST_PERIODS = 6  # stretches of visits that may each have an effect of their own
DRIFT_PVALUE = 0.001  # below which they do: it costs precision, so the need must be clear

# Too many starts at the first visit.
EXCESS_STARTS_Z = 3  # standard errors, which chance exceeds once in 740 times
# The readiest start first, so the rate falls a little. One unseen visit about doubles the first.
EXCESS_STARTS_RATIO = 1.5

# A placebo test that nobody asked for reads about this many rows, which takes under a second.
ROUTINE_ROWS = 200_000

# An effect that remembers the earlier treatments.
MEMORY_PVALUE = 0.02  # for each kind. Where there is none, the terms widen the intervals somewhat.
BENDS_PVALUE = 0.02  # likewise, that the outcome is linear in the earlier treatments
HALF_WAY = (2, 8)  # treatments at which a curve is half way; together they follow most that level
SHRINKAGE = (0.05, 20.0)  # sigma^2 / tau^2. Beyond these the response so far hardly changes shape.
REFINEMENTS = 2  # of the response so far; a third moves an answer by a tenth of its error
