"""The constants that change the imputations, each with the reason for its value."""

# Matching
DONORS = 5  # the nearest rows that a value is drawn from, as is usual
LEVELS = 30  # the commonest get an indicator; rarer ones are too few to predict
NEW = 0.02  # a bend is a feature if the earlier ones leave this share of its variance
DIRECTIONS = 4  # of the predictions, the best predicted; in more, no row is near another
ROWS_PER_PREDICTOR = 3  # with fewer, the drawn coefficients are mostly noise
ROWS_PER_FEATURE = 40  # of a bend or a product: ten donors in each arm, if half the rows have gaps
# Doubt about one coefficient may add this share of the residual variance to the gaps' predictions.
# An ordinary predictor adds 1 / donors, and one that the donors say nothing of adds 5 or more.
MOST_LEVERAGE = 0.5
# A predictor is extrapolated if its mean square among the gaps is this many times the donors', as
# the visit's is (9) if the third of three has no value. It is then used only on clear evidence.
FAR = 6
CLEAR = 9  # a squared t statistic, which must also exceed that number of times
# Donors whose predictions round alike at this share of the residual's spread are tied. That adds
# a thousandth to the variance, and leaves a tenth of the points to search.
GRID = 0.1

# Bands of a dose, or of a covariate's slope on the outcome, are matched apart.
LEAST_IN_BAND = 50  # known values, which carry a regression on a dozen predictors
BANDS = 5  # of a slope; as with a propensity, fifths leave about a tenth of the difference
UNEVEN = 0.15  # of the residual's spread; a slope that varies less is followed by a product alone
UNEQUAL = 1.5  # units are banded if the 10th and 90th percentiles of their doubt are this far apart

# Products in the outcome's model
FALSE_PRODUCTS = 0.1  # expected in a search: a false one costs only time, and a missed one biases
PRODUCTS_AT_ONCE = 6  # the strongest in a search; the next search sees what they leave

# Chains
SWEEPS = 3  # after the start, which is near the target: in simulations, more moved no estimate
TURNS = 4  # a subject's gaps are drawn in turn, each given the last; every fourth shares a turn
# Imputations that branch from one state correlate by about the square of what a sweep remembers,
# so this keeps the loss in the variance between them to a few percent.
MOST_MEMORY = 0.25
