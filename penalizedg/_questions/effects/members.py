"""Sums over the rows of each subgroup, at a cost that does not grow with their number."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from ..._data.panel import Panel
from ..._utils.checks import Array


@dataclass(frozen=True, eq=False)
class Members:
    """Each row's weight, and its subgroup among `count`. One subgroup needs no `codes`."""

    weights: Array
    codes: Array | None = None
    count: int = 1

    def matrix(self, values: Array) -> Any:
        """From (k, rows) to (subgroups times k, rows): weighted in a row's subgroup, and else 0."""
        weighted, (k, n_rows) = self.weights * values, values.shape
        if self.codes is None:
            return weighted
        places, starts = k * self.codes[:, None] + np.arange(k), k * np.arange(n_rows + 1)
        return csc_array((weighted.T.ravel(), places.ravel(), starts), (k * self.count, n_rows))

    def sums(self, values: Array) -> Array:
        """From (k, rows) to the weighted sums (subgroups, k)."""
        if self.codes is None:
            return (values @ self.weights)[None]
        return np.transpose([np.bincount(self.codes, self.weights * v, self.count) for v in values])

    def subject_sums(self, chunk: Panel, values: Array) -> Array:
        """From (k, rows) to the weighted sums (subgroups, k, subjects)."""
        if self.codes is None:
            return chunk.subject_sums(self.weights * values)[None]
        cells, shape = self._cells(chunk), (self.count, len(chunk.sizes))
        sums = [np.bincount(cells, self.weights * each, np.prod(shape)) for each in values]
        return np.reshape(sums, (len(values), *shape)).swapaxes(0, 1)

    def n_visits(self, chunk: Panel) -> Array:
        """For each row, how many of its subject's have weight in its subgroup."""
        cells = self._cells(chunk)
        return np.bincount(cells, self.weights > 0)[cells]

    def _cells(self, chunk: Panel) -> Array:
        subjects = chunk.spread(np.arange(len(chunk.sizes)))
        return subjects if self.codes is None else self.codes * len(chunk.sizes) + subjects


def members_of(chunk: Panel, count: int) -> Members:
    """A row whose subgroup is -1 has no weight."""
    if chunk.subgroups is None:
        return Members(chunk.weights)
    return Members(chunk.weights * (chunk.subgroups >= 0), np.maximum(chunk.subgroups, 0), count)
