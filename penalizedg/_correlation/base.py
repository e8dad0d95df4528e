"""What the estimator needs from a working structure."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from .._data.panel import CHUNK_ROWS, Panel
from .._snmm.equation import Equation
from .._snmm.products import CrossProducts
from .._utils.checks import Array
from .._utils.linalg import cholesky, invert, to_correlation
from .._utils.partitions import Partitions

# A matrix with an eigenvalue below the first is repaired to have none below the second.
SINGULAR = 1e-6
REPAIRED_EIGENVALUE = 0.05
MAX_CORRELATION = 0.999  # at 1 the inverse does not exist


class Systems(NamedTuple):
    """For each of several coefficient vectors: D'WZ, the structure's estimate, and a repair flag.

    W is the inverse working correlation, or its sequential form.
    """

    matrices: Array
    dependence: Any
    repaired: Array


class Levels(NamedTuple):
    """For each of several coefficient vectors: one number that fixes W, and the repair flag.

    The number is on a scale, that of `log_ratio`, on which W is smooth.
    """

    values: Array
    repaired: Array


class WorkingCorrelation(ABC):
    """A working structure bound to the rows of a fit.

    Attributes
    ----------
    panels
        The panels, with whatever index the structure needs.
    costly
        Whether `systems` reads the rows or is large, and should be called sparingly.
    constant
        Whether `systems` is the same for all coefficients. It then gives a stack of one.
    guessed
        Whether it is only a guess that `levels` fixes W, which the caller must check.
    stateful
        Whether an estimate depends on those before it, so that two fits cannot share the binding.
    """

    products: CrossProducts
    panels: Partitions[Panel]
    structure: Weighting
    costly = True
    constant = False
    guessed = False
    stateful = False
    chunk_rows = CHUNK_ROWS

    @abstractmethod
    def systems(self, params: Array) -> Systems:
        """Estimate the structure at each row of `params`."""

    def once(self, params: Array) -> Systems:
        """`systems` for a caller who will not ask again, so that no table is worth making."""
        return self.systems(params)

    def levels(self, params: Array) -> Levels | None:
        """A cheap summary of `systems`, or None if the estimate is more than one number."""
        return None

    @abstractmethod
    def fitted_struct(self, dependence: Any) -> Any:
        """A `CovStruct` of this fit's own that holds the estimate."""


class Weighting(ABC):
    """The part of a structure that touches rows. It holds no data, so it can go to workers."""

    @abstractmethod
    def weigh(self, chunk: Panel, dependence: Any, values: Array) -> Array:
        """Multiply each subject's `values`, shaped (columns, rows), by its W."""

    def diagonal(self, chunk: Panel, dependence: Any) -> Array:
        """Each row's entry on the diagonal of its subject's W."""
        impulses = 1.0 * (chunk.positions == np.arange(chunk.sizes.max())[:, None])
        return self.weigh(chunk, dependence, impulses)[chunk.positions, np.arange(chunk.n_rows)]

    def predicted(self, chunk: Panel, dependence: Any, values: Array) -> Array:
        """Under the sequential weighting: what a subject's earlier `values` predict of each."""
        return values - self.weigh(chunk, dependence, values) / self.diagonal(chunk, dependence)


class Identity(Weighting):
    def weigh(self, chunk: Panel, dependence: Any, values: Array) -> Array:
        return values


class MomentStructure(Weighting):
    """A structure estimated from residual moments, whose W is a sum of fixed matrices.

    Attributes
    ----------
    n_moments
        How many residual moments `estimate` takes.
    n_terms
        How many fixed matrices W has besides the identity.
    """

    n_moments = 1
    n_terms: int

    def indexed(self, panel: Panel) -> Panel:
        return panel

    @abstractmethod
    def moment_products(self, chunk: Panel, values: Array) -> tuple[Array, Array]:
        """Each moment's weighted sum of products of `values`, and the sum of its weights."""

    @abstractmethod
    def estimate(self, moments: Array, weights: Array) -> tuple[Array, Array]:
        """Estimates and repair flags from stacked moments, each divided by sigma squared."""

    @abstractmethod
    def term_products(self, chunk: Panel, left: Array, right: Array) -> Array:
        """``left @ B @ right.T`` for each fixed matrix B, stacked."""

    @abstractmethod
    def coefficients(self, dependence: Array) -> tuple[Array, Array]:
        """For stacked estimates, the multiples of the identity and of each fixed matrix."""

    def level(self, dependence: Array) -> Array | None:
        """Stacked estimates as the values of `Levels`, if each is one number."""
        return None

    def dep_params(self, dependence: Array) -> Any:
        """The estimate as statsmodels' class of the same name would hold it."""
        return float(dependence)


def log_ratio(alpha: Array, size: float) -> Array:
    """log((1 + (size - 1) alpha) / (1 - alpha)), of an exchangeable matrix's two eigenvalues.

    It sends the correlations at which the matrix is singular to infinity.
    """
    return np.log1p((size - 1) * alpha) - np.log1p(-alpha)


def weighted_products(
    chunk: Panel, equation: Equation, structure: Weighting, dependences: Any
) -> Array:
    """D'WZ from the rows, for each estimate of the structure."""
    left, right = equation.instruments(chunk), equation.regressors(chunk)
    return np.array([left @ structure.weigh(chunk, each, right).T for each in dependences])


def binned_products(left: Array, right: Array, bins: Array, n_bins: int) -> Array:
    """``left @ right.T`` over the rows of each bin, stacked."""
    if n_bins == 1:
        return (left @ right.T)[None]
    products = np.zeros((n_bins, len(left), len(right)))
    order = np.argsort(bins, kind="stable")
    left, right = left.T[order], right.T[order]
    edges = np.searchsorted(bins[order], np.arange(n_bins + 1))
    for k in np.flatnonzero(np.diff(edges)):
        span = slice(edges[k], edges[k + 1])
        np.matmul(left[span].T, right[span], out=products[k])
    return products


def weighting_matrices(covariances: Array, sequential: bool) -> Array:
    """W for each of a stack of working covariances."""
    if not sequential:
        return invert(covariances)
    inverse_root = invert(cholesky(covariances))
    return np.einsum("...ii->...i", inverse_root)[..., None] * inverse_root


def weigh_rows(out: Array, values: Array, rows: Array, matrices: Array) -> None:
    """Fill `out` for subjects of one size, each with its own W."""
    out[:, rows] = (matrices @ values[:, rows].transpose(1, 2, 0)).transpose(2, 0, 1)


def needs_repair(matrices: Array) -> Array:
    return np.linalg.eigvalsh(matrices)[..., 0] < SINGULAR


def clip_eigenvalues(correlations: Array) -> Array:
    values, vectors = np.linalg.eigh(correlations)
    raised = vectors * np.maximum(values, REPAIRED_EIGENVALUE)[..., None, :]
    return to_correlation(raised @ vectors.swapaxes(-1, -2))
