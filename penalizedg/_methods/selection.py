"""What a method chose: the fits that it compared, and the one that it took."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._snmm.equation import residual_vectors
from .._snmm.products import CrossProducts
from .._stage.stage import Solution
from .._utils.checks import Array
from .._utils.linalg import quadratic_forms


class PathFits(NamedTuple):
    """One entry per weight. `df` counts every kept coefficient, less for a shrunk one."""

    pen_wt: Array
    params: Array
    df: Array
    converged: Array
    repaired: Array

    def take(self, which: Array | slice) -> PathFits:
        return PathFits(*(field[which] for field in self))


def dric(products: CrossProducts, path: PathFits) -> Array:
    """The doubly robust information criterion, log(loss) + log(log n) log(p) df / n."""
    n = products.n_subjects
    threshold = np.log(np.log(n)) * np.log(len(products.coefficients))
    loss = quadratic_forms(products.loss, residual_vectors(path.params))
    return (
        np.log(loss)
        + threshold * path.df / n
        + 2 * np.log(products.coefficients.design.outcome.unit)
    )


@dataclass(frozen=True, eq=False)
class Selection:
    """A path and the choice from it, on the stored scale.

    `scores` has the DRIC, and the other criterion if one was used. `fit`, a path of one, is the
    path's fit at `chosen`, or an unpenalized fit after a search or a refit. `units` turns the
    coefficients at the positions `candidates` into what the penalty acts on.
    """

    path: PathFits
    scores: dict[str, Array]
    chosen: int
    fit: PathFits
    dric: float
    candidates: Array
    units: Array

    @property
    def params(self) -> Array:
        return self.fit.params[0]

    @property
    def kept(self) -> Array:
        """The positions of the coefficients that were not dropped."""
        dropped = self.candidates[self.params[self.candidates] == 0]
        return np.delete(np.arange(len(self.params)), dropped)


def unpenalized_fit(solution: Solution) -> PathFits:
    """A path of one."""
    values = (0.0, solution.params, float(len(solution.kept)), True, solution.repaired)
    return PathFits(*(np.array([value]) for value in values))


def without_path(solution: Solution, candidates: Array) -> Selection:
    fit = unpenalized_fit(solution)
    score = dric(solution.working.products, fit)
    return Selection(
        fit, {"dric": score}, 0, fit, score.item(), candidates, np.ones(len(candidates))
    )
