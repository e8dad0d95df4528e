"""One correlation for every pair of a subject's visits."""

import numpy as np

from .._data.panel import Panel
from .._utils.checks import Array
from .._utils.linalg import gram, times_weights
from .base import MAX_CORRELATION, REPAIRED_EIGENVALUE, MomentStructure, binned_products, log_ratio


class ExchangeableStructure(MomentStructure):
    """W x = (x - c(k) * total) / (1 - alpha), with c(k) = alpha / (1 + (k - 1) alpha).

    The total runs over the subject's k rows or, when sequential, over its first k rows up
    to and including the one in hand.
    """

    def __init__(self, sizes: Array, sequential: bool) -> None:
        self.sequential = sequential
        self.counts = np.arange(1, sizes.max() + 1) if sequential else sizes
        self.n_terms = len(self.counts)

    def moment_products(self, chunk: Panel, values: Array) -> tuple[Array, Array]:
        sizes, roots = chunk.sizes, np.sqrt(chunk.weights)
        shares = (sizes > 1) / np.maximum(sizes * (sizes - 1), 1)

        def over_pairs(rooted: Array) -> Array:
            return gram(chunk.subject_sums(rooted), shares) - gram(rooted, chunk.spread(shares))

        return over_pairs(times_weights(values, roots))[None], over_pairs(roots[None])[0]

    def estimate(self, moments: Array, weights: Array) -> tuple[Array, Array]:
        lowest = (REPAIRED_EIGENVALUE - 1) / max(self.counts[-1] - 1, 1)
        alpha = np.clip(moments[:, 0], lowest, MAX_CORRELATION)
        return alpha, alpha != moments[:, 0]

    def level(self, dependence: Array) -> Array:
        return log_ratio(dependence, max(self.counts[-1], 2))

    def term_products(self, chunk: Panel, left: Array, right: Array) -> Array:
        if self.sequential:
            return binned_products(left, chunk.running_sums(right), chunk.positions, self.n_terms)
        bins = np.searchsorted(self.counts, chunk.sizes)
        left, right = chunk.subject_sums(left), chunk.subject_sums(right)
        return binned_products(left, right, bins, self.n_terms)

    def coefficients(self, dependence: Array) -> tuple[Array, Array]:
        identity = 1 / (1 - dependence)
        return identity, -identity[:, None] * _shrinkage(dependence[:, None], self.counts)

    def weigh(self, chunk: Panel, dependence: Array, values: Array) -> Array:
        if self.sequential:
            shared = chunk.running_sums(values) * _shrinkage(dependence, chunk.positions + 1)
        else:
            shared = chunk.spread(chunk.subject_sums(values) * _shrinkage(dependence, chunk.sizes))
        return (values - shared) / (1 - dependence)

    def diagonal(self, chunk: Panel, dependence: Array) -> Array:
        counts = chunk.positions + 1 if self.sequential else chunk.spread(chunk.sizes)
        return (1 - _shrinkage(dependence, counts)) / (1 - dependence)


def _shrinkage(alpha: Array, counts: Array) -> Array:
    return alpha / (1 + (counts - 1) * alpha)
