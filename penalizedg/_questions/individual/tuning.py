"""The constants of the average over models, each with how it was chosen."""

# The spread of the modifiers' slopes, in standard errors, is log-uniform between these. With a
# first of 0.5, the intervals covered 2% fewer rows under faint modifiers. The second gives way to
# any larger estimate, which would otherwise be shrunk by more than its standard error.
LEAST_SCALE, MOST_SCALE = 1.0, 30.0
N_SCALES = 32  # neighbours on the grid then differ by 12%, less than the data can tell
# A learned step or hinge counts as one of this many for each candidate, about as many as are tried.
# A learned product counts as one of all the pairs of those.
CUTS_ON_OFFER = 24
# Shapes count as this many times as numerous as they are, so that a first one is less probable than
# a first linear term. That lowered the error beside clear linear modifiers, at no cost to curves.
RARITY_OF_SHAPES = 4
# Candidates share a cause if their first principal component has the variance of this many. Twenty
# unrelated ones reach 1.8 by the sandwich's noise, and a real panel's eight about 2.3.
SHARED_CAUSE = 3.0

# Side by side, so that a step of all costs little more than a step of one. Wide models get fewer,
# as a sweep grows with the cube of the coefficients.
MOST_CHAINS, LEAST_CHAINS, CHAINS_TIMES_COEFFICIENTS = 16, 4, 640
# Against exact sums over all models, these leave an effect within a fifth of its standard error.
BURN_IN, SWEEPS = 8, 24

# The next three say what get_effect adds for the dropped terms. They were tuned together, with none
# to twenty modifiers among twenty candidates, for short intervals that still cover 87% of the rows.
# Nothing counts while the data show less than the first share of the mean square, and all from the
# second. The share is mostly below the first without modifiers, and near 0.3 with faint ones.
SHOWN_SHARES = (0.08, 0.13)
# In the rows' sampling variances. Beside clear modifiers, chance alone leaves about one of those.
OVERLOOKED = 1.5
# It makes up for that, and for the prior, which pulls faint slopes and their squares towards 0.
EXCESS_FACTOR = 2.0
