"""Weighted sums of every atom, without a table of the atoms' values.

Between two neighbouring cuts each of a covariate's atoms is linear, alpha + beta d, where d is the
covariate less its mean in that bin. So the bins' sums of w, w d and w d^2 give them all:

    sum w v = sum over bins of alpha S0 + beta S1
    sum w v^2 = sum over bins of alpha^2 S0 + 2 alpha beta S1 + beta^2 S2

A row then takes a few numbers for each covariate, however many cuts there are.
"""

import numpy as np
from scipy.sparse import csc_array, csr_array

from .._utils.checks import Array
from .._utils.partitions import add_all

KINDS = ("step", "hinge", "hinge_down")


class Binned:
    """The atoms v of `covariates`: themselves, then each one's `KINDS` at its `cuts`.

    Each is centred and scaled. The sums are in single precision, as they only rank terms.
    """

    def __init__(self, covariates: list[Array], cuts: list[Array], n_rows: int) -> None:
        count, starts = len(covariates), np.cumsum([0, *(len(edges) + 1 for edges in cuts)])
        bins, gaps = np.empty((n_rows, count), np.int32), np.empty((n_rows, count), np.float32)
        self.linear = np.empty((count, n_rows), np.float32)
        shape = (count + len(KINDS) * (starts[-1] - count), starts[-1])
        self._means = np.empty(starts[-1])
        entries, first = [np.empty((4, 0))], count
        for k, (values, edges) in enumerate(zip(covariates, cuts, strict=True)):
            scaled = (values - (mean := values.mean())) / (spread := values.std())
            which = (values > edges[:, None]).sum(axis=0, dtype=np.int8).astype(np.intp)
            shares = np.bincount(which, minlength=len(edges) + 1) / n_rows
            means = np.bincount(which, scaled, len(shares)) / np.maximum(shares * n_rows, 1)
            self.linear[k], bins[:, k] = scaled, starts[k] + which
            self._means[starts[k] : starts[k + 1]] = means
            gaps[:, k] = gap = scaled - means[which]
            variances = np.bincount(which, gap**2, len(shares)) / n_rows
            alpha, beta = _standardized((edges - mean) / spread, shares, means, variances)
            atoms = np.append(k, first + np.arange(len(KINDS) * len(edges))).repeat(len(shares))
            places = np.tile(np.arange(starts[k], starts[k + 1]), len(alpha))
            entries.append(np.array([alpha.ravel(), beta.ravel(), atoms, places]))
            first += len(KINDS) * len(edges)
        alpha, beta, atoms, places = np.hstack(entries)
        where = (atoms.astype(int), places.astype(int))
        self._for_sums, self._for_squares = (
            [csr_array((each, where), shape) for each in multiples]
            for multiples in ((alpha, beta), (alpha**2, 2 * alpha * beta, beta**2))
        )
        layout = (bins.ravel(), count * np.arange(n_rows + 1, dtype=np.int32))
        self._powers = [
            csc_array((each.ravel(), *layout), (starts[-1], n_rows))
            for each in (np.ones_like(gaps), gaps, gaps**2)
        ]

    def _combined(self, multiples: list[csr_array], weights: Array) -> Array:
        weights = np.ascontiguousarray(weights.T, np.float32)
        parts = [each @ (self._powers[power] @ weights) for power, each in enumerate(multiples)]
        return add_all(parts).T

    def sums(self, weights: Array) -> Array:
        """For each row of `weights`, each atom's sum of w v."""
        return self._combined(self._for_sums, weights)

    def with_linear(self, weights: Array) -> tuple[Array, Array]:
        """Each atom's sum of w v^2, and of w v x, where x is the linear atom of its covariate."""
        moments = [each @ weights for each in self._powers]
        times_x = [self._means * moments[k] + moments[k + 1] for k in (0, 1)]
        squares = map(csr_array.dot, self._for_squares, moments)
        return add_all(squares), add_all(map(csr_array.dot, self._for_sums, times_x))

    def sums_of_squares(self, weights: Array) -> Array:
        return self._combined(self._for_squares, weights)


def _standardized(
    cuts: Array, shares: Array, means: Array, variances: Array
) -> tuple[Array, Array]:
    """One covariate's alpha and beta, from each bin's mean and its part of the rows and of d^2."""
    beyond = 1.0 * (np.arange(len(shares)) > np.arange(len(cuts))[:, None])
    distances = means - cuts[:, None]
    alpha = np.vstack([means, beyond, beyond * distances, (1 - beyond) * distances])
    beta = np.vstack([np.ones(len(shares)), 0 * beyond, beyond, 1 - beyond])
    alpha -= (alpha @ shares)[:, None]
    sizes = np.sqrt(alpha**2 @ shares + beta @ variances)[:, None]
    sizes[sizes < 1e-9] = np.inf  # as for a hinge that points down from the least value
    return alpha / sizes, beta / sizes
