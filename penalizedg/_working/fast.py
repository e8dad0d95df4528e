"""The fast path: cross-products are taken once, and no iteration reads the rows."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from .._cohort import Cohort, residual_vectors
from .._common import Array
from .._linalg import quadratic_forms
from .._panel import CHUNK_ROWS, Layout, Panel, sum_chunks
from .base import Kernel, Systems, Weighting, Working, weighted_products

# Tables are kept up to half the size of the design matrix, or this many numbers if that is more.
_SMALL_TABLE = 4_000_000
_LARGE_TABLE = 50_000_000
# With more coefficients than this, even a system made from tables is worth sharing.
_WIDE = 64


class _Identity(Weighting):
    def weigh(self, chunk: Panel, dependence: Any, values: Array) -> Array:
        return values


class Independent(Working):
    costly = False
    constant = True

    def __init__(self, cohort: Cohort, template: Any) -> None:
        self.panels, self.kernel = cohort.panels, _Identity()
        self._plain, self._template = cohort.plain, template

    def systems(self, params: Array, scales: Array) -> Systems:
        return Systems(self._plain[None], [None], np.zeros(1, dtype=bool))

    def fitted_struct(self, dependence: Any) -> Any:
        return copy.deepcopy(self._template)


class FromMoments(Working):
    """Run a `Kernel` from tables of cross-products, or from the rows where they are smaller."""

    kernel: Kernel

    def __init__(self, cohort: Cohort, template: Any, kernel: Kernel) -> None:
        self.panels, self.kernel = cohort.panels.map(kernel.mark), kernel
        self._layout, self._plain, self._template = cohort.layout, cohort.plain, template
        width = cohort.layout.n_params
        budget = np.clip(cohort.n_rows * width / 2, _SMALL_TABLE, _LARGE_TABLE) / width**2
        self._moments = self._terms = None
        if kernel.n_moments <= budget:
            rows = max(CHUNK_ROWS, kernel.n_moments * width)
            self._moments = sum_chunks(self.panels, _moment_table, self._layout, kernel, rows=rows)
        if self._moments is not None and kernel.n_terms <= budget:
            rows = max(CHUNK_ROWS, kernel.n_terms * width // 2)
            terms = sum_chunks(self.panels, _term_table, self._layout, kernel, rows=rows)
            self._terms = terms.reshape(kernel.n_terms, self._plain.size)
        self.costly = self._terms is None or width > _WIDE

    def systems(self, params: Array, scales: Array) -> Systems:
        if self._moments is None:
            sums, weights = sum_chunks(self.panels, _row_moments, self._layout, self.kernel, params)
        else:
            table, weights = self._moments
            sums = quadratic_forms(table, residual_vectors(params)).T
        moments = sums / np.where(weights > 0, weights, 1) / scales[:, None]
        dependence, repaired = self.kernel.estimate(moments, weights)
        if self._terms is None:
            products = sum_chunks(
                self.panels, weighted_products, self._layout, self.kernel, dependence
            )
        else:
            identity, multiples = self.kernel.coefficients(dependence)
            products = (multiples @ self._terms).reshape(len(params), *self._plain.shape)
            products += identity[:, None, None] * self._plain
        return Systems(products, dependence, repaired)

    def fitted_struct(self, dependence: Any) -> Any:
        struct = copy.deepcopy(self._template)
        struct.dep_params = self.kernel.dep_params(dependence)
        return struct


def _moment_table(chunk: Panel, layout: Layout, kernel: Kernel) -> tuple[Array, Array]:
    return kernel.moment_products(chunk, layout.regressors(chunk))


def _term_table(chunk: Panel, layout: Layout, kernel: Kernel) -> Array:
    return kernel.term_products(chunk, layout.instruments(chunk), layout.regressors(chunk))


def _row_moments(
    chunk: Panel, layout: Layout, kernel: Kernel, params: Array
) -> tuple[Array, Array]:
    found = [kernel.moment_products(chunk, layout.residuals(chunk, each)[None]) for each in params]
    return np.array([sums.ravel() for sums, _ in found]), found[0][1]
