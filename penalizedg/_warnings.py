"""The warning categories. A fit's warnings are repeated as notes in its summary."""

from statsmodels.tools.sm_exceptions import ConvergenceWarning


class PenalizedGWarning(UserWarning):
    """Base class of every warning that this package gives."""


class OverlapWarning(PenalizedGWarning):
    """The covariates nearly determine the treatment, so few rows carry the estimate."""


class PropensityScoreWarning(PenalizedGWarning):
    """Known or machine-learned probabilities do not match the treatments received."""


class CorrelationRepairWarning(PenalizedGWarning):
    """The estimated working correlation was not positive definite, or did not settle."""


class SparseModifierWarning(PenalizedGWarning):
    """A selected modifier rests on a handful of subjects."""


class PathConvergenceWarning(PenalizedGWarning, ConvergenceWarning):
    """Some penalty weights did not converge and were left out of the choice."""


class BinaryOutcomeWarning(PenalizedGWarning):
    """The outcome has two values, so effects are differences on a linear scale."""


class ExtrapolationWarning(PenalizedGWarning):
    """A post-selection main effect is far outside the data, as candidates are not centred."""


class FailedFitWarning(PenalizedGWarning):
    """Some bootstrap resamples or simulation replications could not be fitted."""
