"""The constants of an event study that change answers, each with its reason."""

import numpy as np

# The share of a base that outlasts one more period. Precision is flat between neighbouring ones.
MEMORIES = np.linspace(0, 1, 11)
USUAL_LEADS = 20  # periods before a start with an effect each; the earlier ones share one
# Of the treated rows that have a comparison, the share that must keep one within their subgroup.
# Below it the subgroups are mostly the cohorts, or the treated and the rest.
OWN_TRENDS_SHARE = 0.8
# A term that the fit learned may only predict the start, and then doubles an effect's error.
LEARNED_Z = 3.0  # standard errors in the regression of the untreated, for it to stay
MEDIATION_Z = 3.0  # standard errors; covariates that are forecast in error cost much precision
LEAST_SHARE = 0.01  # of a value's weight; a unit with less is not one of its few
