"""The path when each candidate has a coefficient for several arms, or several terms of a dose.

The penalty acts on a group's size ||t_g||, so its coefficients leave together:

    target_g - (derivative t)_g = sigma^2 q(||t_g||) t_g / ||t_g||

Only the support is taken from this. Each fit on the path is the unpenalized one on its support,
with the structure as estimated at the independence fit.
"""

from typing import Any

import numpy as np

from ..._correlation.base import WorkingCorrelation
from ..._utils.checks import Array
from ..._utils.linalg import cholesky, invert, solve, solve_vectors
from ..selection import PathFits
from . import tuning

_SETTLED = 1e-3  # a relative step this small no longer changes a support
_GUARD = 1e-6  # against dividing by a size of zero
_RAISE = 1.25  # the step by which the top of the grid is sought
_MAX_RAISES = 50


class _GroupEquations:
    """The candidates' equations, with the rest profiled out, in the penalty's coordinates."""

    def __init__(self, system: Array, groups: Array, metric: Array, method: Any) -> None:
        to_stored = invert(cholesky(metric)).T
        self.derivative = to_stored.T @ system[:, :-1] @ to_stored
        self.target = to_stored.T @ system[:, -1]
        self.same, self.method = groups[:, None] == groups, method
        self.start = solve(self.derivative, self.target)

    def sizes(self, values: Array) -> Array:
        """For each coefficient, the length of its group's `values`."""
        return np.sqrt(values**2 @ self.same)

    def support(self, pen_wt: float) -> Array:
        """Minorize-maximize from the unpenalized estimate, dropping groups on their way to 0."""
        current, weight = self.start.copy(), np.array([[pen_wt]])
        kept, slope = np.ones(len(current), dtype=bool), self.method.penalty.derivative
        at_zero = slope(np.zeros((1, len(current))), weight)[0]
        for _ in range(self.method.maxiter if pen_wt else 0):
            sizes, before = self.sizes(current), current
            ridge = slope(sizes[None], weight)[0] / (_GUARD + sizes)
            system = self.derivative[np.ix_(kept, kept)] + np.diag(ridge[kept])
            current = np.zeros(len(kept))
            current[kept] = solve_vectors(system, self.target[kept])
            pull = self.target - (self.derivative * ~self.same) @ current
            was, kept = kept, (self.sizes(current) > pen_wt) | (self.sizes(pull) > at_zero)
            current *= kept
            still = np.abs(current - before) <= _SETTLED * np.maximum(pen_wt, sizes)
            if still.all() and np.array_equal(was, kept):
                break
        return kept

    def grid(self, count: int) -> Array:
        """From a weight that drops every group to one that keeps nearly all."""
        sizes = np.sort(self.sizes(self.start))
        top = max(self.sizes(self.target).max(), sizes[-1] / tuning.BOTTOM)
        for _ in range(_MAX_RAISES):
            if not self.support(top).any():
                break
            top *= _RAISE
        return np.geomspace(top, min(sizes[len(sizes) // 10] / tuning.BOTTOM, top / 10), count)


def group_path(
    working: WorkingCorrelation, unpenalized: Array, candidates: Array, groups: Array, method: Any
) -> tuple[PathFits, Array]:
    """The path, and each candidate's unit on the penalty's scale. `method` is `Penalized`."""
    products = working.products
    (matrix,), _, (repaired,) = working.systems(products.initial[None])
    rest = np.append(candidates, -1)
    others = solve(matrix[np.ix_(unpenalized, unpenalized)], matrix[unpenalized][:, rest])
    system = matrix[candidates][:, rest] - matrix[np.ix_(candidates, unpenalized)] @ others
    system /= products.n_subjects * products.residual_variance(products.initial)
    if method.standardize:  # a group's own information, so that the reference arm is no matter
        within = system[:, :-1] * (groups[:, None] == groups)
        values, vectors = np.linalg.eigh((within + within.T) / (2 * tuning.CURVATURE))
        metric = (vectors * np.abs(values)) @ vectors.T
    else:
        metric = np.diag(np.diag(products.coefficients.unscale)[candidates] ** 2)
    equations, pen_wts = _GroupEquations(system, groups, metric, method), method.pen_wt
    if pen_wts is None:
        pen_wts = equations.grid(method.n_pen_wt) if len(candidates) else np.zeros(1)
    found = [equations.support(pen_wt) for pen_wt in pen_wts]
    supports, which = np.unique(found, axis=0, return_inverse=True)
    params = np.zeros((len(supports), len(matrix)))
    for row, kept in zip(params, supports, strict=True):
        row[candidates[kept]] = solve(system[kept, :-1][:, kept], system[kept, -1])
        row[unpenalized] = others @ np.append(-row[candidates], 1)
    df, flags = len(unpenalized) + supports.sum(axis=1, dtype=float), np.ones(len(pen_wts), bool)
    path = PathFits(pen_wts, params[which.ravel()], df[which.ravel()], flags, flags & repaired)
    return path, np.sqrt(np.diag(metric))
