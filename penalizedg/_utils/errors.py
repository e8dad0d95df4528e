"""The one class of error that the package catches. Any other is a fault, and reaches the caller."""


class EstimationError(ValueError):
    """The data cannot support this model. A fit may fall back on less, and then says so."""


class ConvergenceError(EstimationError, RuntimeError):
    """An iteration did not converge. ``fit`` is documented to raise a RuntimeError then."""
