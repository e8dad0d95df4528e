"""Predictive mean matching: give each gap the value of a row that is predicted to be like it.

What is predicted is several features of the value: a factor's indicators, or a number and its
bends. Matching on them all keeps the levels unordered, and keeps a U-shaped relation, which the
mean alone would flatten. Matrices are shaped (columns, rows).
"""

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree
from scipy.special import ndtri

from .._utils.checks import Array
from .._utils.linalg import REDUNDANT, cholesky, gram, invert, quadratic_forms, row_dots
from . import tuning

_ROUGHLY = 1  # a donor may be twice as far as the one it stands for, which halves the search
_PRIMES = (2, 3, 5, 7)  # one for each of the directions
_RIDGE = 0.1  # of one row, on standardised predictors: it only settles collinear ones


def features(values: pd.Series, is_factor: bool) -> Array:
    """Of values without gaps. A number has its normal score, itself, and the score's square."""
    if is_factor:
        codes = pd.factorize(values)[0]
        commonest = np.argsort(-np.bincount(codes), kind="stable")
        return 1.0 * (codes == commonest[: 1 if len(commonest) == 2 else tuning.LEVELS, None])
    numbers = values.to_numpy(float)
    scores = ndtri((values.rank().to_numpy(float) - 0.5) / len(values))
    found = np.empty((0, len(values)))
    for column in (scores, numbers, scores**2):
        column = column - column.mean()
        left = column - (found @ column / len(values)) @ found
        if left @ left > tuning.NEW * (column @ column):
            found = np.vstack([found, left / left.std()])
    return found


def _usable(centred: Array, centres: Array, targets: Array, wanted: Array) -> tuple[Array, Array]:
    """The predictors that the donors can speak for, and a root of their (X'X)^-1.

    Predictors may be collinear among the donors and not among the gaps, as are the visit and its
    square if only two visits have values. A draw of their coefficients would then be arbitrary.
    The visit itself would carry the noise of its slope far beyond those two.
    """
    count, squares, spread = centred.shape[1], gram(centred), gram(wanted) / wanted.shape[1]
    used = np.flatnonzero(np.diag(squares) > REDUNDANT * count * (1 + centres**2))
    used, crossed = used[: count // tuning.ROWS_PER_PREDICTOR], centred @ targets.T
    squares[np.diag_indices_from(squares)] *= 1 + _RIDGE / count
    while True:
        root = invert(cholesky(squares[used][:, used]))
        leverages = row_dots(root @ spread[used][:, used], root)
        scores = root @ crossed[used]
        variances = (row_dots(targets, targets) - np.sum(scores**2, 0)) / (count - len(used) - 1)
        gains = (root.T @ scores) ** 2 / np.sum(root**2, axis=0)[:, None]
        reach = count * leverages
        is_idle = np.all(gains <= np.outer(np.maximum(tuning.CLEAR, reach), variances), axis=1)
        is_wild = (leverages > tuning.MOST_LEVERAGE) | (is_idle & (reach > tuning.FAR))
        if not is_wild.any():
            return used, root
        used = np.delete(used, is_wild.argmax())


class _Cells:
    """Donors by their `points`, rounded to `steps`. Those in one cell have the same chance."""

    def __init__(self, points: Array, steps: Array) -> None:
        rounded = np.rint(points / steps)
        # Square roots of primes have no whole combination of 0, so each cell gets its own sum.
        sums = np.sum(np.sqrt(_PRIMES[: len(points)])[:, None] * rounded, axis=0)
        self._ordered = np.argsort(sums, kind="stable")  # else ties differ between processors
        self._starts = np.flatnonzero(np.diff(sums[self._ordered], prepend=-np.inf))
        self._sizes = np.diff(self._starts, append=len(sums))
        centres = np.add.reduceat(points.take(self._ordered, 1), self._starts, 1) / self._sizes
        self._tree = cKDTree(centres.T, balanced_tree=False, compact_nodes=False)

    def near(self, points: Array, rng: np.random.Generator) -> Array:
        """The donor of a random rank in nearness, which the nearest cell mostly holds."""
        ranks = rng.integers(tuning.DONORS, size=len(points))
        cells = self._tree.query(points, eps=_ROUGHLY)[1]
        beyond = np.flatnonzero(self._sizes[cells] <= ranks)
        count = min(tuning.DONORS, len(self._sizes))
        nearest = self._tree.query(points[beyond], range(1, count + 1), eps=_ROUGHLY)[1]
        reached = self._sizes[nearest].cumsum(axis=1) > ranks[beyond, None]
        cells[beyond] = nearest[np.arange(len(beyond)), reached.argmax(axis=1)]
        within = (rng.random(len(cells)) * self._sizes[cells]).astype(int)
        return self._ordered[self._starts[cells] + within]


class Matcher:
    """The regression of `targets` on `predictors` in the rows that have a value: the donors.

    The `predictors` are standardised, and in order of importance: the last go if the rows are few.
    `wanted` has them for the gaps. Donors are predicted by least squares, b. Gaps are predicted by
    a draw from its posterior, b + S^1/2 Z (X'X)^-1/2, with Z standard normal and S the residuals'
    cross-products over a chi-squared, so that the imputations differ by what is not known of the
    model too.
    """

    def __init__(self, predictors: Array, targets: Array, wanted: Array) -> None:
        count, self._centres = predictors.shape[1], predictors.mean(axis=1, keepdims=True)
        centred, targets = predictors - self._centres, targets - targets.mean(axis=1, keepdims=True)
        used, root = _usable(centred, self._centres[:, 0], targets, wanted - self._centres)
        self._root, self._df = root @ np.eye(len(centred))[used], count - len(used) - 1
        self._slopes = targets @ centred.T @ self._root.T @ self._root
        self._fitted = fitted = self._slopes @ centred
        self.explained, self.unexplained = gram(fitted), gram(targets - fitted)
        directions = np.linalg.eigh(self.explained)[1][:, -tuning.DIRECTIONS :]
        variances = quadratic_forms(self.unexplained, directions.T) / count
        steps = tuning.GRID * np.sqrt(np.maximum(variances, REDUNDANT))[:, None]
        self._directions, self._donors = directions, _Cells(directions.T @ fitted, steps)

    def drawn_slopes(self, rng: np.random.Generator) -> Array:
        sizes, axes = np.linalg.eigh(self.unexplained)
        sizes = np.maximum(sizes, 0) / rng.chisquare(self._df, len(sizes))
        noise = (axes * np.sqrt(sizes)) @ rng.standard_normal((len(sizes), len(self._root)))
        return self._slopes + noise @ self._root

    def match(
        self, predictors: Array, slopes: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """For each row, one of the nearest donors, and its predictions less that one's."""
        predicted = slopes @ (predictors - self._centres)
        near = self._donors.near(predicted.T @ self._directions, rng)
        return near, predicted - self._fitted.take(near, axis=1)


class Scales:
    """The known values of a number, at the units `places`: as normal scores, and as they are.

    Where gaps are common, their nearest donors all lie to one side, and would bias them. So a
    number takes only a donor's residual, and then the known value nearest to the result. That is
    done on the scale that is better predicted. An outcome that is linear in a skewed covariate
    pins its large values down, and a small error in their scores would make outliers of them.
    """

    def __init__(self, values: pd.Series, coded: Array, places: Array) -> None:
        numbers = values.to_numpy(float)
        both = np.array([coded[0], (numbers - numbers.mean()) / numbers.std()])
        order = np.argsort(numbers, kind="stable")
        self._loadings, self._ordered = both @ coded.T / len(numbers), places[order]
        self._middles = (both[:, order[1:]] + both[:, order[:-1]]) / 2
        self._values = np.zeros((2, places[-1] + 1))
        self._values[:, places] = both

    def shifted(self, donors: Array, shifts: Array, matcher: Matcher) -> Array:
        """The units whose values are nearest to the donors', once the features are shifted."""
        explained = quadratic_forms(matcher.explained, self._loadings)
        unexplained = quadratic_forms(matcher.unexplained, self._loadings)
        scale = int(explained[1] * unexplained[0] > explained[0] * unexplained[1])
        drawn = self._values[scale, donors] + self._loadings[scale] @ shifts
        return self._ordered[np.searchsorted(self._middles[scale], drawn)]
