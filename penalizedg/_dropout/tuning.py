"""The constants of the model of dropout."""

# Visits. Those who miss half of theirs miss four in a row once in 16 times, so the end of the
# study matters little from further away.
NEAR_THE_END = 3
MOST_INTERCEPTS = 12  # visits, beyond which neighbours share one; dropout changes slowly
RIDGE = 1.0  # a prior of one log odds per SD, so that a few who left cannot be fitted exactly
EVENTS_PER_COLUMN = 5  # with fewer, a group's own slopes add more noise than they remove bias

# Visits with almost no chance of being seen.
UNLIKELY = 0.15  # a chance that is worth a second look
IMPOSSIBLE = 1e-5  # the chance that separation leaves
STRANDED = 10  # visits; a few can be separated from the rest by chance

# Columns whose blanks go with attendance.
BLANK_BY_DESIGN = 0.9  # a column that is blank this often at a visit is not measured there
BLANK_PVALUE = 1e-4  # for each column, so that a frame of hundreds seldom has one by chance
TIMES_AS_OFTEN = 3  # in large data, a smaller excess is real but says little about attendance

# When no one asked for weights. They cost little where they are not needed, so the test is liberal.
# Half of it goes to the outcome, the usual reason for leaving, and half to all other predictors.
NEED_PVALUE = 0.05
# A visit that under a tenth attend is not made to count as much as the first, since a long tail of
# such visits would rest the answer on a few subjects.
MOST_MEAN_WEIGHT = 10
