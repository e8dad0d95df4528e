"""The constants of treatment rules that change answers, each with its reason."""

# The first third only teaches: a rule learned from fewer would understate the final one's gain.
FOLDS, TEACHING_FOLDS = 6, 2

# A rule whose gain today is lost at later visits, and which therefore looks ahead.
LOOK_AHEAD = 3  # visits, today's included; effects on further ones are too noisy to test
CLEAR_LOSS_Z = 2.5  # standard errors, which chance exceeds once in 160 times
MATERIAL_LOSS = 0.25  # of the rule's gain; a noisier rule would lose about as much
MOST_HORIZON = 6  # visits. Each further one costs five fits, and adds noise to every decision.
REACHING_SHARE = 0.25  # of the subjects; with fewer, the first decision's errors double
