"""The warning categories. Each warning is repeated as a note in the summary."""

from statsmodels.tools.sm_exceptions import ConvergenceWarning


class PenalizedGWarning(UserWarning):
    """Base class of every warning that this package gives."""


class OverlapWarning(PenalizedGWarning):
    """The covariates nearly determine the treatment, so few rows carry the estimate."""


class PropensityScoreWarning(PenalizedGWarning):
    """The known probabilities fit the reference level far better than the treated one."""


class CorrelationRepairWarning(PenalizedGWarning):
    """The estimated working correlation was not positive definite, or did not settle."""


class SparseModifierWarning(PenalizedGWarning):
    """A selected modifier rests on a handful of subjects."""


class PathConvergenceWarning(PenalizedGWarning, ConvergenceWarning):
    """Some penalty weights did not converge and were left out of the choice."""


class BinaryOutcomeWarning(PenalizedGWarning):
    """The outcome has two values, so effects are differences on a linear scale."""


class FailedFitWarning(PenalizedGWarning):
    """Some bootstrap resamples or simulation replications could not be fitted."""
