"""Solve the unpenalized estimating equations.

Given the working correlation they are linear, D'WX theta = D'Wy, so a Newton step solves them. The
correlation is then estimated again from the new residuals, until the coefficients stay still.
"""

from typing import NamedTuple

import numpy as np

from .._correlation.base import WorkingCorrelation
from .._snmm.products import CrossProducts
from .._utils.checks import Array
from .._utils.errors import ConvergenceError
from .._utils.linalg import solve

DAMP_AFTER = 15  # a handful of steps is usual, so by now they are swinging
PATIENCE = 150  # steps; several times what a structure that settles needs


class Stopping(NamedTuple):
    """At most `maxiter` steps, until the fitted values move by under `tol` residual SDs."""

    maxiter: int = 2000
    tol: float = 1e-6

    def failure(self, what: str) -> ConvergenceError:
        return ConvergenceError(
            f"{what} converged in maxiter={self.maxiter} iterations. Raise maxiter, or use a "
            "simpler cov_struct."
        )


class Unsettled(Exception):
    """The structure's estimate swings in and out of repair, so iterating on is futile."""


def squared_distance(products: CrossProducts, params: Array, other: Array) -> float:
    """The mean squared change of the fitted values, in residual variances at `params`."""
    step = params - other
    return float(step @ products.variance[:-1, :-1] @ step / products.residual_variance(params))


def find_root(working: WorkingCorrelation, kept: Array, stopping: Stopping) -> tuple[Array, bool]:
    """The root with all but `kept` at 0, and whether the structure was repaired there."""
    products, met_repair = working.products, False
    params = products.initial
    for taken in range(stopping.maxiter):
        (matrix,), _, (repaired,) = working.systems(params[None])
        root = np.zeros(len(params))
        root[kept] = solve(matrix[np.ix_(kept, kept)], matrix[kept, -1])
        if working.constant or squared_distance(products, params, root) <= stopping.tol**2:
            return root, bool(repaired)
        met_repair |= bool(repaired)
        if met_repair and taken > PATIENCE:
            raise Unsettled
        params = root if taken < DAMP_AFTER else (params + root) / 2
    raise stopping.failure("No unpenalized fit")
