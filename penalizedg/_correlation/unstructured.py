"""Structures on a common set of visit times: unstructured, and fast plug-ins."""

from dataclasses import replace
from math import comb
from typing import Any, Protocol

import numpy as np

from .._data.panel import Panel
from .._utils.checks import Array
from .._utils.errors import EstimationError
from .._utils.limits import MAX_VISIT_TIMES
from .._utils.linalg import times_weights, to_correlation
from .._utils.partitions import Partitions
from .base import MomentStructure, clip_eigenvalues, needs_repair, weigh_rows, weighting_matrices

FAST_METHODS = ("moment_estimate", "correlation_matrix")


class FastCovStruct(Protocol):
    """The two methods that put a ``CovStruct`` on the fast path.

    The structure's correlation must depend on the visit times alone. It need not inherit
    from this class.
    """

    def moment_estimate(self, moments: Array, counts: Array, times: Array) -> Any:
        """Estimate the dependence parameters.

        Parameters
        ----------
        moments : ndarray of shape (T, T)
            The mean product of residuals at each pair of visit times, divided by the scale.
        counts : ndarray of shape (T, T)
            The weighted number of subjects seen at both times. Where it is 0, so is `moments`.
        times : ndarray of shape (T,)
            The distinct visit times, ascending.

        Returns
        -------
        float or ndarray
            What the fitted structure will hold as ``dep_params``.
        """

    def correlation_matrix(self, dep_params: Any, times: Array) -> Array:
        """Build the correlation between all visit times.

        Parameters
        ----------
        dep_params : float or ndarray
            A result of `moment_estimate`.
        times : ndarray of shape (T,)
            The distinct visit times, ascending.

        Returns
        -------
        ndarray of shape (T, T)
            A symmetric matrix. If it is not positive definite it is repaired.
        """


def _times(panel: Panel) -> Array:
    return np.unique(panel.time)


def visit_times(panels: Partitions[Panel]) -> Array:
    times = np.unique(np.concatenate(panels.gather(_times)))
    if len(times) > MAX_VISIT_TIMES:
        raise ValueError(
            f"The model is too large: time has {len(times):,} distinct values, and this working "
            f"structure, with a correlation for each pair of them, allows {MAX_VISIT_TIMES}. "
            "Use a visit number as time, or the 'ar1' or 'exchangeable' structure."
        )
    return times


def _distinct_rows(visits: Array) -> tuple[Array, Array]:
    """The distinct patterns among subjects of one size, and which each subject has."""
    if np.all(visits == visits[0]):
        return visits[:1], np.zeros(len(visits), dtype=int)
    keys = np.ascontiguousarray(visits).view(f"V{visits[0].nbytes}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return visits[first], which


class UnstructuredStructure(MomentStructure):
    """The estimate is the whole matrix. W has one fixed matrix per pair of visits per pattern.

    W is symmetric or, if sequential, lower triangular, so its lower triangle has all the multiples.
    A row's index is the place of its time in `times`.
    """

    def __init__(self, panels: Partitions[Panel], sequential: bool) -> None:
        self.sequential, self.times = sequential, visit_times(panels)
        self.pairs = np.triu_indices(len(self.times))
        self.n_moments = len(self.pairs[0])
        patterns = sorted(set().union(*panels.gather(self._patterns)), key=lambda p: (len(p), p))
        offsets = np.cumsum([0, *(comb(len(pattern) + 1, 2) for pattern in patterns)])
        self.offsets, self.n_terms = dict(zip(patterns, offsets, strict=False)), int(offsets[-1])
        self.patterns_by_size = [
            np.array([p for p in patterns if len(p) == size])
            for size in sorted(set(map(len, patterns)))
        ]

    def _patterns(self, panel: Panel) -> set[tuple[int, ...]]:
        structure_index = np.searchsorted(self.times, panel.time)
        found = (_distinct_rows(structure_index[rows])[0] for _, rows in panel.size_groups)
        return {tuple(pattern) for patterns in found for pattern in patterns.tolist()}

    def indexed(self, panel: Panel) -> Panel:
        return replace(panel, structure_index=np.searchsorted(self.times, panel.time))

    def moment_products(self, chunk: Panel, values: Array) -> tuple[Array, Array]:
        count, subjects = len(self.times), chunk.spread(np.arange(len(chunk.sizes)))

        def over_pairs(rooted: Array) -> Array:
            grid = np.zeros((len(chunk.sizes), count, len(rooted)))
            grid[subjects, chunk.structure_index] = rooted.T
            flat = grid.reshape(len(grid), -1)
            products = (flat.T @ flat).reshape(count, len(rooted), count, len(rooted))
            return products[self.pairs[0], :, self.pairs[1]]

        roots = np.sqrt(chunk.weights)
        return over_pairs(times_weights(values, roots)), over_pairs(roots[None]).ravel()

    def _square(self, triangles: Array) -> Array:
        matrices = np.empty((*triangles.shape[:-1], len(self.times), len(self.times)))
        matrices[..., self.pairs[0], self.pairs[1]] = triangles
        matrices[..., self.pairs[1], self.pairs[0]] = triangles
        return matrices

    def estimate(self, moments: Array, weights: Array) -> tuple[Array, Array]:
        raw = self._square(moments)
        identity = np.eye(len(self.times))
        matrices = np.where(identity, 1.0, raw)
        repaired = needs_repair(matrices)
        if repaired.any():
            # The usual cause is visits with unequal variances, which one scale cannot describe.
            matrices[repaired] = clip_eigenvalues(to_correlation(raw[repaired] + 1e-12 * identity))
        return matrices, repaired

    def _matrices(self, dependence: Array) -> Array:
        return dependence

    def _weights(self, matrices: Array, patterns: Array) -> Array:
        blocks = matrices[..., patterns[:, :, None], patterns[:, None, :]]
        return weighting_matrices(blocks, self.sequential)

    def term_products(self, chunk: Panel, left: Array, right: Array) -> Array:
        assert chunk.structure_index is not None
        products = np.zeros((self.n_terms, len(left), len(right)))
        for _, rows in chunk.size_groups:
            patterns, which = _distinct_rows(chunk.structure_index[rows])
            for k, pattern in enumerate(patterns.tolist()):
                alike, size = rows[which == k], len(pattern)
                first, second = (side.T[alike].reshape(len(alike), -1) for side in (left, right))
                pairs = (first.T @ second).reshape(size, len(left), size, len(right))
                start = self.offsets[tuple(pattern)]
                for j in range(size):
                    row = products[start + comb(j + 1, 2) :][: j + 1]
                    row[:] = pairs[j, :, : j + 1].swapaxes(0, 1)
                    if not self.sequential:
                        row[:j] += pairs[:j, :, j]
        return products

    def coefficients(self, dependence: Array) -> tuple[Array, Array]:
        matrices, count = self._matrices(dependence), len(dependence)
        weights = (self._weights(matrices, each) for each in self.patterns_by_size)
        lower = (each[:, :, np.tri(each.shape[-1], dtype=bool)] for each in weights)
        return np.zeros(count), np.hstack([each.reshape(count, -1) for each in lower])

    def weigh(self, chunk: Panel, dependence: Array, values: Array) -> Array:
        assert chunk.structure_index is not None
        decorrelated = np.empty_like(values)
        for _, rows in chunk.size_groups:
            patterns, which = _distinct_rows(chunk.structure_index[rows])
            weights = self._weights(self._matrices(dependence), patterns)
            weigh_rows(
                decorrelated, values, rows, weights if len(patterns) == 1 else weights[which]
            )
        return decorrelated

    def dep_params(self, dependence: Array) -> Any:
        return dependence.copy()


class FastPluginStructure(UnstructuredStructure):
    """A `FastCovStruct`. Each estimate is a record of its parameters and their matrix."""

    def __init__(self, panels: Partitions[Panel], sequential: bool, plugin: FastCovStruct) -> None:
        super().__init__(panels, sequential)
        self.plugin = plugin

    def estimate(self, moments: Array, weights: Array) -> tuple[Array, Array]:
        shape = (len(self.times),) * 2
        records = np.empty(len(moments), dtype=[("params", object), ("matrix", float, shape)])
        for k, square in enumerate(self._square(moments)):
            params = self.plugin.moment_estimate(square, self._square(weights), self.times.copy())
            matrix = np.asarray(self.plugin.correlation_matrix(params, self.times.copy()), float)
            if matrix.shape != shape:
                raise ValueError(f"correlation_matrix must have shape {shape}; got {matrix.shape}.")
            records["params"][k], records["matrix"][k] = params, matrix
        matrices = records["matrix"]
        if not np.allclose(matrices, matrices.swapaxes(1, 2)) or not np.isfinite(matrices).all():
            raise EstimationError("correlation_matrix must be finite and symmetric.")
        repaired = needs_repair(matrices)
        matrices[repaired] = clip_eigenvalues(matrices[repaired])
        return records, repaired

    def _matrices(self, dependence: Array) -> Array:
        return dependence["matrix"]

    def dep_params(self, dependence: Array) -> Any:
        return dependence["params"]
