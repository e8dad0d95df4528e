"""The fits along a grid of penalty weights."""

import numpy as np

from ..._correlation.base import WorkingCorrelation
from ..._utils.checks import Array
from ..selection import PathFits
from . import tuning
from .profiled import ProfiledEquations
from .solver import Solver, first_of_kind, join

_AHEAD = 16  # a grid of 100 usually slides by 3 to 5 weights, so less than one in this many


def unit_free(working: WorkingCorrelation, unpenalized: Array, candidates: Array) -> Array:
    """Penalty units that do not depend on the units of the outcome or of any covariate."""
    products = working.products
    steps = products.steps[products.coefficients.columns[candidates]]
    if not len(candidates):
        return steps
    equations = ProfiledEquations(working, unpenalized, candidates, steps)
    curvature = np.abs(equations.first.diagonal).mean() / equations.scales(products.initial)
    return steps * np.sqrt(curvature / tuning.CURVATURE)


def solve_path(solver: Solver, pen_wts: Array | None, count: int) -> PathFits:
    """Solve at `pen_wts`, or on the automatic grid of `count` of them."""
    if pen_wts is None and not len(solver.equations.candidates):
        pen_wts = np.zeros(1)
    path = _automatic(solver, count) if pen_wts is None else solver.solve(pen_wts)
    support = path.params != 0
    unshrunk = path.converged & (path.df == np.round(path.df))
    # Fits that agree to within the tolerance are made one, so that their criteria tie exactly.
    return path.take(first_of_kind(support, unshrunk))._replace(pen_wt=path.pen_wt)


def _automatic(solver: Solver, count: int) -> PathFits:
    """A log-spaced grid from the least weight that drops all to one that keeps nearly all.

    That least weight has no closed form, as it depends on the root that MM reaches. So the
    grid starts safely above it, and then slides down over the weights that dropped all.
    """
    equations = solver.equations
    initial = equations.products.initial
    sizes = np.sort(np.abs(equations.penalized(initial)))
    pull = np.abs(equations.first.target).max() / equations.scales(initial)
    top = max(pull, sizes[-1] / tuning.TOP)
    bottom = np.clip(sizes[len(sizes) // 10] / tuning.BOTTOM, *np.multiply(top, tuning.SPAN))

    def keeps_any(path: PathFits) -> Array:
        return np.any(path.params[:, equations.candidates] != 0, axis=1)

    # Where systems are cheap a call costs more than a few weights, so the slide's are solved ahead.
    ahead = 0 if equations.costly else count // _AHEAD
    for _ in range(tuning.MAX_RAISES):
        lower = bottom * (bottom / top) ** (np.arange(1, count) / max(count - 1, 1))
        path = solver.solve(np.append(np.geomspace(top, bottom, count), lower[:ahead]))
        if path.converged[0] and not keeps_any(path)[0]:
            break
        top *= tuning.RAISE
    spare = max(int(np.argmax(np.append((keeps_any(path) & path.converged)[:count], True))) - 1, 0)
    if spare > ahead:
        path = join([path, solver.solve(lower[ahead:spare])])
    return path.take(slice(spare, spare + count))
