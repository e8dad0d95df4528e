"""The constants of treatment rules that change answers, each with its reason."""

# The first third only teaches: a rule learned from fewer would understate the final one's gain.
FOLDS, TEACHING_FOLDS = 6, 2

# A rule whose gain today is lost at later visits.
LOOK_AHEAD = 3  # visits, today's included; effects on further ones are too noisy to warn of
CLEAR_LOSS_Z = 3.2  # standard errors, which chance exceeds once in 1,400 times
MATERIAL_LOSS = 0.5  # of the rule's gain; later effects beyond that leave too little of it
