"""The constants that decide which slips stop a call. A weaker sign of one is only a warning."""

# Probabilities of another arm.
RARE = 1e-3  # the most often that chance alone makes subjects or clusters agree so well
# The right probabilities lose to any others by this log likelihood once in a million times.
DECISIVE = 14

# A missing-value code beyond a variable's tail.
TAIL = 20  # values that show how the tail thins out; more would reach into the bulk of a trial
# The chance below which the tail cannot explain a code. It is small, as whole numbers make a long
# tail look shorter than it is.
BEYOND_THE_TAIL = 1e-5
# How many of the tail's usual steps a code must lie beyond it. Scores and counts go up by 1, so
# a 9 after 1 to 5 is out of place. A list of prices or doses may well leap from 20 to 99.
UNIT_STEPS, OTHER_STEPS = 3, 10
