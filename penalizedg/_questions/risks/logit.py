"""A regression on the log odds, with an intercept for each cell of rows, such as a visit.

    sum w X (target - m) = ridge * slopes,    m = expit(the cell's intercept + X slopes)

A target may lie anywhere from 0 to 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from ..._utils.checks import Array
from ..._utils.errors import EstimationError
from ..._utils.linalg import invert
from ..._utils.partitions import Partitions

_CERTAIN = 30.0  # log odds; in a cell whose targets are all 0 or all 1, there is no finite root
_NOTHING = 1e-10  # a mean target that is only what `_CERTAIN` leaves
_MOST_STEPS, _LAST_STEP = 200, 1e-5  # Newton needs about five, and then errs by about 1e-10
_ROUNDING = 1e-12
_LONGEST_STEP = 2.0  # in any log odds: expit's tangent is no guide beyond


class Regressors(NamedTuple):
    """Each row's `cell` among `n_cells`, and its other `values`, shaped (columns, rows)."""

    cell: Array
    n_cells: int
    values: Array

    def take(self, rows: Array) -> "Regressors":
        return Regressors(self.cell[rows], self.n_cells, self.values[:, rows])

    def predictor(self, params: Array) -> Array:
        return params[self.cell] + params[self.n_cells :] @ self.values

    def by_cell(self, weights: Array) -> sparse.csc_array:
        shape = (self.n_cells, len(weights))
        return sparse.csc_array((weights, self.cell, np.arange(len(weights) + 1)), shape)

    def sums(self, weights: Array) -> Array:
        return np.append(np.bincount(self.cell, weights, self.n_cells), self.values @ weights)

    def times(self, weights: Array, columns: Array) -> Array:
        """The weighted cross-products with some plain `columns`."""
        return np.vstack([self.by_cell(weights) @ columns.T, (self.values * weights) @ columns.T])

    def cross(self, weights: Array, other: "Regressors") -> Array:
        """The weighted cross-products, with the cells' indicators first on both sides."""
        pairs = self.cell * other.n_cells + other.cell
        cells = np.bincount(pairs, weights, self.n_cells * other.n_cells).reshape(self.n_cells, -1)
        with_cells = np.vstack([cells, (other.by_cell(weights) @ self.values.T).T])
        return np.hstack([with_cells, self.times(weights, other.values)])


class Trials(NamedTuple):
    """Some `rows` of a panel, with their X, their targets, and the weights of those `weighed`."""

    rows: Array
    regressors: Regressors
    targets: Array
    weights: Array
    weighed: Array

    def residuals(self, params: Array) -> Array:
        """Times the weights."""
        return self.weights * (self.targets - expit(self.regressors.predictor(params)))


class Root(NamedTuple):
    """The cells' intercepts and then the slopes. A cell that is not `known` had no rows.

    `inverse` turns a sum of scores into a move of the `params`.
    """

    params: Array
    known: Array
    inverse: Array


def _cell_sums(trials: Trials, slopes: Array) -> Array:
    cell, n_cells, values = trials.regressors
    sums = (1.0, trials.targets, slopes @ values)
    return np.array([np.bincount(cell, trials.weights * each, n_cells) for each in sums])


def _newton_sums(trials: Trials, params: Array) -> tuple[float, Array, Array]:
    """The log likelihood, its slopes, and minus theirs."""
    regressors, weights = trials.regressors, trials.weights
    means = expit(predictor := regressors.predictor(params))
    likelihood = weights @ (trials.targets * predictor - np.logaddexp(0, predictor))
    scores = regressors.sums(weights * (trials.targets - means))
    return likelihood, scores, regressors.cross(weights * means * (1 - means), regressors)


def solve_logit(trials: Partitions[Trials], slopes: Array, ridge: float) -> Root:
    """Newton's method, from these `slopes`. A step that lowers the likelihood is halved."""
    totals, *sums = trials.total(_cell_sums, slopes)
    means, shifts = sums / totals.clip(1e-300)
    is_free = (means > _NOTHING) & (means < 1 - _NOTHING)
    intercepts = np.where(means < 0.5, -_CERTAIN, _CERTAIN)
    intercepts[is_free] = logit(means[is_free]) - shifts[is_free]
    params, free = (
        np.append(intercepts, slopes),
        np.flatnonzero(np.append(is_free, np.ones(len(slopes), bool))),
    )
    prior, block = np.append(0 * intercepts, np.full(len(slopes), ridge)), np.ix_(free, free)
    inverse = np.zeros((len(params), len(params)))
    best, step = -np.inf, 0 * params
    for _ in range(_MOST_STEPS):
        likelihood, scores, bread = trials.total(_newton_sums, params)
        if not (likelihood := likelihood - prior @ params**2 / 2) > best - _ROUNDING * abs(best):
            step = step / 2
            params = params - step
            continue
        best = likelihood
        inverse[block] = invert((bread + np.diag(prior))[block])
        step = inverse @ (scores - prior * params)
        length = np.abs(step).max()
        step = step * _LONGEST_STEP / max(length, _LONGEST_STEP)
        params = params + step
        if length < _LAST_STEP:
            return Root(params, totals > 0, inverse)
    raise EstimationError("The model of the risk has no solution, as too few had the event.")
