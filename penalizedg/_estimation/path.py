"""The fits along a grid of penalty weights."""

from __future__ import annotations

import numpy as np

from .._cohort import Cohort
from .._common import Array
from .._working.base import Working
from .equations import Equations
from .penalties import SCAD
from .solver import Solutions, Solver, first_of_kind, join

# The mean curvature per subject that the outcome is scaled to, as in the method's simulations.
# Well above it SCAD acts like the lasso, and the DRIC admits many small false modifiers.
_CURVATURE = 0.1


def unit_free(cohort: Cohort, working: Working, free: Array, candidates: Array) -> Array:
    """Penalty units that do not depend on the units of the outcome or of any covariate."""
    steps = cohort.blip_steps[candidates - len(cohort.layout.free)]
    if not len(candidates):
        return steps
    equations = Equations(cohort, working, free, candidates, steps)
    curvature = np.abs(np.diag(equations.first.slope[0])).mean() / equations.cohort.scales(
        cohort.initial
    )
    return steps * np.sqrt(curvature / _CURVATURE)


def solve_unpenalized(
    cohort: Cohort, working: Working, kept: Array, maxiter: int, tol: float
) -> Solutions:
    """Plain G-estimation on the `kept` coefficients."""
    equations = Equations(cohort, working, kept, np.empty(0, dtype=int), np.empty(0))
    return Solver(equations, SCAD(), maxiter, tol).solve(np.zeros(1))


def solve_path(solver: Solver, weights: Array | None, count: int) -> Solutions:
    """Solve at `weights`, or on the automatic grid of `count` of them."""
    if weights is None and not len(solver.equations.candidates):
        weights = np.zeros(1)
    path = _automatic(solver, count) if weights is None else solver.solve(weights)
    support = path.params != 0
    unshrunk = path.converged & (path.df == np.round(path.df))
    # Fits that agree to within the tolerance are made one, so that their criteria tie exactly.
    return path.take(first_of_kind(support, unshrunk))._replace(pen_wt=path.pen_wt)


def _automatic(solver: Solver, count: int) -> Solutions:
    """A log-spaced grid from the least weight that drops all to one that keeps nearly all.

    That least weight has no closed form, as it depends on the root that MM reaches. So the
    grid starts safely above it, and then slides down over the weights that dropped all.
    """
    equations = solver.equations
    initial = equations.cohort.initial
    sizes = np.sort(np.abs(equations.penalized(initial)))
    pull = np.abs(equations.first.target).max() / equations.cohort.scales(initial)
    top = max(pull, sizes[-1] / 3)
    bottom = np.clip(sizes[len(sizes) // 10] / 4, top * 1e-6, top / 10)

    def keeps_any(path: Solutions) -> Array:
        return np.any(path.params[:, equations.candidates] != 0, axis=1)

    for _ in range(8):
        path = solver.solve(np.geomspace(top, bottom, count))
        if path.converged[0] and not keeps_any(path)[0]:
            break
        top *= 4
    spare = int(np.argmax(np.append(keeps_any(path) & path.converged, True))) - 1
    if spare <= 0:
        return path
    lower = bottom * (bottom / top) ** (np.arange(1, spare + 1) / (count - 1))
    return join([path.take(slice(spare, None)), solver.solve(lower)])
