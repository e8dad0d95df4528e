"""Predictive mean matching: give each gap the value of a row that is predicted to be like it.

What is predicted is several features of the value: a factor's indicators, or a number and its
bends. Matching on them all keeps the levels unordered, and keeps a U-shaped relation, which the
mean alone would flatten. Matrices are shaped (columns, rows).
"""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import ndtri

from .._utils.checks import Array
from .._utils.linalg import REDUNDANT, gram

DONORS = 5  # the nearest rows that a value is drawn from, as is usual
_LEVELS = 30  # the commonest get an indicator; rarer ones are too few to predict
_NEW = 0.05  # a bend is a feature if the earlier ones leave this share of its variance
_DIRECTIONS = 4  # of the predictions, the best predicted; in more, no row is near another
_ROWS_PER_PREDICTOR = 3  # with fewer, the drawn coefficients are mostly noise
_RIDGE = 0.1  # of one row, on standardised predictors: it only settles collinear ones


def features(values: pd.Series, is_factor: bool) -> Array:
    """Of values without gaps. A number has itself, its normal score, and that one's square."""
    if is_factor:
        codes = pd.factorize(values)[0]
        commonest = np.argsort(-np.bincount(codes), kind="stable")
        return 1.0 * (codes == commonest[:_LEVELS, None])
    numbers = values.to_numpy(float)
    scores = ndtri((values.rank().to_numpy(float) - 0.5) / len(values))
    found = np.empty((0, len(values)))
    for column in (numbers, scores, scores**2):
        column = column - column.mean()
        left = column - (found @ column / len(values)) @ found
        if left @ left > _NEW * (column @ column):
            found = np.vstack([found, left / left.std()])
    return found


class Matcher:
    """The regression of `targets` on `predictors` in the rows that have a value: the donors.

    The `predictors` come in order of importance, and the last go if the rows are too few. Donors
    are predicted by least squares, b. Gaps are predicted by a draw from its posterior,
    b + S^1/2 Z (X'X)^-1/2, with Z standard normal and S the residuals' cross-products over a
    chi-squared, so that the imputations differ by what is not known of the model too.
    """

    def __init__(self, predictors: Array, targets: Array, rng: np.random.Generator) -> None:
        count, self._rng = predictors.shape[1], rng
        self._centres = predictors.mean(axis=1, keepdims=True)
        centred, targets = predictors - self._centres, targets - targets.mean(axis=1, keepdims=True)
        squares = gram(centred)
        used = np.flatnonzero(np.diag(squares) > REDUNDANT * count * self._centres[:, 0] ** 2)
        used = used[: count // _ROWS_PER_PREDICTOR]
        squares = squares[np.ix_(used, used)]
        root = np.linalg.inv(
            np.linalg.cholesky(squares + np.diag(np.diag(squares) * _RIDGE / count))
        )
        slopes = np.zeros((len(targets), len(centred)))
        slopes[:, used] = (targets @ centred.T)[:, used] @ root.T @ root
        fitted = slopes @ centred
        sizes, axes = np.linalg.eigh(gram(targets - fitted))
        sizes = np.maximum(sizes, 0) / rng.chisquare(count - len(used) - 1, len(sizes))
        noise = (axes * np.sqrt(sizes)) @ rng.standard_normal((len(targets), len(used)))
        slopes[:, used] += noise @ root
        best = np.linalg.eigh(gram(fitted))[1][:, -_DIRECTIONS:].T
        self._slopes, points = best @ slopes, (best @ fitted).T
        # Where all predictors are discrete, many donors tie, and each must have the same chance.
        _, firsts, ties = np.unique(points.sum(axis=1).round(10), True, True)
        self._ordered, self._sizes = np.argsort(ties), np.bincount(ties)
        self._tree = KDTree(points[firsts], balanced_tree=False, compact_nodes=False)

    def donors(self, predictors: Array) -> Array:
        """For each of these rows, the place of one of the nearest donors."""
        wanted = (self._slopes @ (predictors - self._centres)).T
        nearest = self._tree.query(wanted, range(1, min(DONORS, len(self._sizes)) + 1))[1]
        places, so_far = (
            self._rng.integers(DONORS, size=len(wanted)),
            self._sizes[nearest].cumsum(1),
        )
        tie = nearest[np.arange(len(wanted)), np.argmax(so_far > places[:, None], axis=1)]
        return self._ordered[self._sizes.cumsum()[tie] - 1 - self._rng.integers(self._sizes[tie])]
