"""The published method's constants that change answers, each with how it was chosen."""

# The automatic grid of weights
# The mean curvature per subject that the outcome is scaled to, as in the method's simulations.
# Well above it SCAD acts like the lasso, and the DRIC admits many small false modifiers.
CURVATURE = 0.1
TOP = 3  # SCAD shrinks a coefficient below 3.7 weights, so a third of the largest reaches all
BOTTOM = 4  # and a quarter of the lowest decile's size leaves nearly all unshrunk
SPAN = (1e-6, 0.1)  # of the bottom over the top: one to six decades, whatever the estimates
RAISE, MAX_RAISES = 4, 8  # a top that keeps a candidate is raised; once is nearly always enough

FAMILYWISE_ERROR = 0.05  # of the "stepwise" criterion, at the customary level
EPSILON = 1e-6  # MM's guard against dividing by zero, the paper's value
