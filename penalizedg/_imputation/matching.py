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
from .._utils.linalg import REDUNDANT, cholesky, gram, invert

DONORS = 5  # the nearest rows that a value is drawn from, as is usual
_LEVELS = 30  # the commonest get an indicator; rarer ones are too few to predict
NEW = 0.02  # a bend is a feature if the earlier ones leave this share of its variance
_DIRECTIONS = 4  # of the predictions, the best predicted; in more, no row is near another
_ROWS_PER_PREDICTOR = 3  # with fewer, the drawn coefficients are mostly noise
_ROUGHLY = 1  # a donor may be twice as far as the one it stands for, which halves the search
_RIDGE = 0.1  # of one row, on standardised predictors: it only settles collinear ones


def features(values: pd.Series, is_factor: bool) -> Array:
    """Of values without gaps. A number has its normal score, itself, and the score's square."""
    if is_factor:
        codes = pd.factorize(values)[0]
        commonest = np.argsort(-np.bincount(codes), kind="stable")
        return 1.0 * (codes == commonest[: 1 if len(commonest) == 2 else _LEVELS, None])
    numbers = values.to_numpy(float)
    scores = ndtri((values.rank().to_numpy(float) - 0.5) / len(values))
    found = np.empty((0, len(values)))
    for column in (scores, numbers, scores**2):
        column = column - column.mean()
        left = column - (found @ column / len(values)) @ found
        if left @ left > NEW * (column @ column):
            found = np.vstack([found, left / left.std()])
    return found


class Matcher:
    """The regression of `targets` on `predictors` in the rows that have a value: the donors.

    The `predictors` are standardised, and in order of importance: the last go if the rows are few.
    Donors are predicted by least squares, b. Gaps are predicted by a draw from its posterior,
    b + S^1/2 Z (X'X)^-1/2, with Z standard normal and S the residuals' cross-products over a
    chi-squared, so that the imputations differ by what is not known of the model too.
    """

    def __init__(self, predictors: Array, targets: Array, rng: np.random.Generator) -> None:
        count, first, self._rng = predictors.shape[1], targets[0], rng
        self._centres = predictors.mean(axis=1, keepdims=True)
        centred, targets = predictors - self._centres, targets - targets.mean(axis=1, keepdims=True)
        squares = gram(centred)
        used = np.flatnonzero(np.diag(squares) > REDUNDANT * count * (1 + self._centres[:, 0] ** 2))
        used = used[: count // _ROWS_PER_PREDICTOR]
        squares = squares[np.ix_(used, used)] * (1 + np.eye(len(used)) * _RIDGE / count)
        root = invert(cholesky(squares))
        self._slopes = np.zeros((len(targets), len(centred)))
        self._slopes[:, used] = (targets @ centred.T)[:, used] @ root.T @ root
        fitted = self._slopes @ centred
        sizes, axes = np.linalg.eigh(gram(targets - fitted))
        sizes = np.maximum(sizes, 0) / rng.chisquare(count - len(used) - 1, len(sizes))
        noise = (axes * np.sqrt(sizes)) @ rng.standard_normal((len(targets), len(used)))
        self._slopes[:, used] += noise @ root
        self._residuals = first - fitted[0]
        self._directions = np.linalg.eigh(gram(fitted))[1][:, -_DIRECTIONS:]
        points = fitted.T @ self._directions
        # Where all predictors are discrete, many donors tie, and each must have the same chance.
        _, firsts, ties = np.unique(points.sum(axis=1).round(10), True, True)
        self._ordered, self._sizes = np.argsort(ties), np.bincount(ties)
        self._tree = KDTree(points[firsts], balanced_tree=False, compact_nodes=False)

    def match(self, predictors: Array) -> tuple[Array, Array]:
        """For each row, one of the nearest donors, and its prediction plus that one's residual."""
        predicted = self._slopes @ (predictors - self._centres)
        near = self._near(predicted.T @ self._directions)
        return near, predicted[0] + self._residuals[near]

    def _near(self, points: Array) -> Array:
        count, draw = min(DONORS, len(self._sizes)), self._rng.integers
        nearest = self._tree.query(points, range(1, count + 1), eps=_ROUGHLY)[1]
        reached = self._sizes[nearest].cumsum(axis=1) > draw(DONORS, size=(len(points), 1))
        tie = nearest[np.arange(len(points)), reached.argmax(axis=1)]
        return self._ordered[self._sizes.cumsum()[tie] - 1 - draw(self._sizes[tie])]
