"""The adaptive method's constants that change answers, each with how it was chosen."""

# Where a covariate may bend
N_SCREENED = 12  # quantiles at which cuts are screened, fewer with over 64 covariates to bend
MOST_CUTS = 768
LEAST_ROWS = 20  # on each side of a cut
# A chosen cut then moves over grids of this many values, each a quarter as wide as the last. That
# places a hinge to 0.5% of the rows, and a step, whose place matters more, to 0.1%.
GRID, ZOOMS = 8, {"line": 0, "hinge": 2, "step": 3}

# The forward search of the nuisance models
MAX_TERMS = 60  # with more, a model is no longer one that a reader can look through
DEPTH = 3  # factors in a product
N_PARENTS = 16  # linear terms that are multiplied in a round: those with the best products
N_SINGLES, N_PRODUCTS = 10, 20  # the offers of an arm that a round projects exactly
STALE = 0.1  # a round ends at this share of its first gain, as better terms may now be on offer
# These three and the power of k were tuned on real covariates with a simulated treatment, for a low
# bias in the average there, and for seldom any term on linear data.
RARITY = 4  # chance brings a first term in less than once in this many searches
LEAST_THRESHOLD = 7.0  # in z^2
PRUNING = 0.8  # a term stays while its z^2 keeps this share of its threshold
# Subjects in effect that carry a term, or an eighth of all if that is less. One that rests on fewer
# adds more variance than it takes off bias.
LEAST_CARRIERS = 8
# A steep tail leaves a few huge residuals, which keep the clustered z^2 low however plain the need.
OVERWHELMING = 4  # so at this many times its threshold, a term need only reach
LEAST_CLUSTERED = 4.0  # this clustered z^2, which shows that its sign rests on no one subject,
# and a handful of carriers, as with fewer it would fit one outlier.
PER_PIECE = 4  # in z^2: a longer term must be better by more than chance to be preferred
# A term that this many rows cannot find explains under 0.1% of the residual variance.
LEARNING_ROWS, LEAST_SUBJECTS = 30_000, 200
REFITS = 3  # of the propensity, whose working residuals change as it learns
LEAST_VARIANCE = 0.01  # of a treatment, so that one surprise cannot outweigh all other rows

# Many weak curves or products together
DIFFUSE_THRESHOLD = (
    6.0  # in z^2. What stays under it biases by about 2.5 sqrt(terms / rows) errors.
)
LEAST_DIFFUSE = 1.5  # a member's mean z^2 in the two models, where chance gives 1
ROWS_PER_DIFFUSE_TERM = 20

# The time as a covariate
SCHEDULED = 2  # with at most this many distinct times for each visit, all follow one schedule
# Spells that are the outcome, or its exponential, correlate with it at over 0.6.
SPELL_CORRELATION, SPELL_THRESHOLD = 0.4, 9.0  # the second in z^2, so that chance does not reach it

# A treatment that whole subjects or clusters are given
VARIES_WITHIN = 0.2  # at most this share of its variance is within them, as from a few who switch
UNITS_PER_TERM = 5  # in the rarest arm: half of the usual ten events for each variable
CLEAR_PREDICTOR = 9.0  # in t^2. In a trial a term is chance, and widens the interval by half.

# Where one treatment is almost never given
LEAST_UNSUPPORTED = 0.02  # of the average; below it, a wrong blip there hardly matters
BEND_AT = 5  # times the least probability, as odds: 0.1, which leaves rows to fit the tail's slope
# Of the mean blip's standard error. A bend that costs more rests on a few rows, and is noise.
# Bends that remove a bias seldom cost over 2.2; beside a heavy-tailed outcome they cost up to 13.
BEND_INFLATION = 2.5
RULED_OUT = 1e-5  # as by a contraindication. Such odds are arbitrary, and no slope reaches them.

# A dose whose spread varies
UNEVEN_Z = 2.5  # a needless term costs the average next to nothing, so once in 80 times will do
# Times the average's standard error. A tax that few states ever change would multiply it by 100.
UNEVEN_INFLATION = 5
MOST_UNEVEN = 8  # terms; correlated covariates all show one pattern, which a few of them span

# Curves and products as candidates
# Most of the error rate stays with the linear terms, which lose a little power by the rest.
ERROR_SHARES = {"curve": 0.2, "product": 0.1}
KNOTS = (0.05, 0.275, 0.5, 0.725, 0.95)  # quantiles; room for two bends, and straight tails
WIDEST = 12  # columns of a product; beyond this, cells are too thin to be worth testing
SHORTLIST = 12  # products that are tested exactly, since the first ranking is rough
NEAR = 10  # times its level: the screen's p-value is only close to the search's
RIVAL = 0.01  # below this p-value, a shape might stand in for one that is near its threshold
# A shape that adds a tenth to a slope's variance moves its z by a third of the shape's z. Chance
# adds a chi-square of about 3 degrees of freedom over the number of subjects.
LIKE, LIKE_BY_CHANCE = 0.1, 10
MOST_SHAPES = 8  # shapes in one search, as each makes the covariance noisier
# A shape that this many rows cannot find is a hundredth of the outcome's spread.
SCREENING_ROWS = 100_000
