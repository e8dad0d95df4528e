"""The constants of risks, each with its reason."""

# Prior precisions of the slopes, per standard deviation. A hazard's slope may rest on a few events,
# and a prior of 2.5 log odds keeps it finite. A later stage's target is never 0 or 1, and whatever
# it shrank would be shrunk again by every stage after it.
HAZARD_RIDGE, STAGE_RIDGE = 0.16, 1e-4
OPTIONAL_Z = 2.0  # standard errors at which a bend joins the hazard; a needless one costs little
# The fit selects modifiers on its link's scale, and in error one time in twenty. Such an error is
# carried to where few had the treatment, and misplaces a risk by up to five standard errors.
MODIFIERS_PVALUE = 0.01  # on the log odds, below which they modify the hazard
UNSELECTED_Z = 3.0  # for any other covariate to modify it, as a constant difference in risk does
MOST_OPTIONAL = 40  # bends that are tried together; more would need more events than most have
FARTHEST = 10  # standard deviations in a bend; a row far beyond makes Newton's steps swing
MOST_MODIFIERS = 20  # of the later stages, beyond those that the fit kept; each costs time

# How far a curve goes by default.
LEAST_AT_RISK = 10  # subjects, in each arm that is kept; one event then moves a risk by a tenth
LEAST_SHARE_AT_RISK = 0.05  # of the most that ever are; the tail beyond would drown the headline
