"""The constants of the model of dropout."""

# Visits. Those who miss half of theirs miss four in a row once in 16 times, so the end of the
# study matters little from further away.
NEAR_THE_END = 3
MOST_INTERCEPTS = 12  # visits, beyond which neighbours share one; dropout changes slowly
RIDGE = 1.0  # a prior of one log odds per SD, so that a few who left cannot be fitted exactly
EVENTS_PER_COLUMN = 5  # with fewer, a group's own slopes add more noise than they remove bias
