"""A caller's `dist_func`, under which two visits at distance d have the correlation alpha^d.

If distances add up, d(r, t) = d(r, s) + d(s, t), the neighbours' gaps fix the whole matrix and
its inverse is banded. Otherwise each subject's matrix is built and inverted in full.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.panel import Panel
from .._utils.checks import Array
from .._utils.limits import MAX_PLUGIN_ENTRIES
from .base import MAX_CORRELATION, weigh_rows, weighting_matrices

Distance = Callable[[Array, Array], Any]

_LAGS = 8  # additivity is checked this many visits back, and back to the first: linear in the rows
_ROUNDING = 1e-6  # the relative error allowed to a sum of gaps, enough for single precision


def between(distance: Distance, later: Array, earlier: Array) -> Array:
    """The distance of each pair of times. Equal pairs are asked about once."""
    pairs, which = np.unique(later.ravel() + 1j * earlier.ravel(), return_inverse=True)
    found = np.array([distance(np.array([p.real]), np.array([p.imag])) for p in pairs], dtype=float)
    if found.size != len(pairs) or not np.all(np.isfinite(found) & (found > 0)):
        raise ValueError("dist_func must give one positive number for two visits of a subject.")
    return found.ravel()[which].reshape(later.shape)


def adds_up(panel: Panel, distance: Distance) -> bool:
    """Whether the distance back to an earlier visit is the sum of the gaps on the way."""
    time, positions = panel.time, panel.positions
    gaps, later = np.zeros(panel.n_rows), np.flatnonzero(positions)
    gaps[later] = between(distance, time[later], time[later - 1])
    sums = gaps.copy()
    for lag in range(2, _LAGS + 1):
        rows = np.flatnonzero(positions >= lag)
        sums[rows] += gaps[rows - lag + 1]
        direct = between(distance, time[rows], time[rows - lag])
        if not np.allclose(direct, sums[rows], _ROUNDING, 0):
            return False
    rows, totals = np.flatnonzero(positions > _LAGS), np.cumsum(gaps)
    first = rows - positions[rows]
    direct = between(distance, time[rows], time[first])
    return np.allclose(direct, totals[rows] - totals[first], _ROUNDING, 0)


@dataclass(frozen=True)
class FullMatrices:
    """Correlations alpha^max(d / unit, shortest) between all pairs of a subject's visits."""

    distance: Distance
    unit: float
    shortest: float

    def _powers(self, panel: Panel) -> Iterator[tuple[Array, Array, Array]]:
        """For each number of visits: the rows, the distinct matrices of powers, and each one's."""
        if (entries := int(np.sum(panel.sizes**2))) > MAX_PLUGIN_ENTRIES:
            raise ValueError(
                "The model is too large: a dist_func whose distances do not add up needs a matrix "
                f"for each subject, {entries:,} entries, and the limit is {MAX_PLUGIN_ENTRIES:,}."
            )
        for _, rows in panel.size_groups:
            times, which = np.unique(panel.time[rows], axis=0, return_inverse=True)
            later, earlier = np.tril_indices(rows.shape[1], -1)
            found = between(self.distance, times[:, later], times[:, earlier])
            powers = np.zeros((*times.shape, times.shape[1]))
            powers[:, later, earlier] = np.maximum(found / self.unit, self.shortest)
            yield rows, powers + powers.swapaxes(1, 2), which.ravel()

    def count_usable(self, panel: Panel, alphas: Array) -> int:
        """How many of the ascending `alphas` come before one that makes a matrix near singular.

        Near means an eigenvalue below that of two visits with the largest correlation allowed.
        """
        count = len(alphas)
        for _, powers, _ in self._powers(panel):
            margin = (1 - MAX_CORRELATION) * np.eye(powers.shape[1])
            for k, alpha in enumerate(alphas[:count]):
                try:
                    np.linalg.cholesky(alpha**powers - margin)
                except np.linalg.LinAlgError:
                    count = k
                    break
        return count

    def weigh(self, chunk: Panel, alpha: Array, values: Array, sequential: bool) -> Array:
        decorrelated = np.empty_like(values)
        for rows, powers, which in self._powers(chunk):
            weigh_rows(
                decorrelated, values, rows, weighting_matrices(alpha**powers, sequential)[which]
            )
        return decorrelated
