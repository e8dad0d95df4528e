"""The constants of a fit with an instrument that change answers, each with its reason."""

# The first stage's F for each blip term. Below it the candidates' slopes are wild, and so would be
# the average that leans on them. It is the usual rule of thumb for one term.
STRENGTH_PER_TERM = 10
# Standard errors at which an offer made once has clearly moved a covariate. Among twenty that it
# cannot move, chance then refuses one study in a hundred.
MOVED_Z = 3.5
LEAST_LEFT = 1e-6  # of the instrument's variance, once the covariates have explained the rest
