"""The fast path: cross-products are taken once, and no iteration reads the rows."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from .._data.panel import CHUNK_ROWS, Panel, sum_chunks
from .._snmm.equation import Equation, residual_vectors
from .._snmm.products import CrossProducts
from .._utils.checks import Array
from .._utils.linalg import quadratic_forms
from .base import Identity, Levels, MomentStructure, Systems, WorkingCorrelation, weighted_products

# Tables are kept up to half the size of the design matrix, or this many numbers if that is more.
_SMALL_TABLE = 4_000_000
_LARGE_TABLE = 50_000_000
# An estimate of several numbers needs hundreds of systems, each as costly from the rows as a whole
# table. So its terms may be this many matrices, enough for ten visits, up to the larger size.
_MANY_MATRICES = 64
# With more coefficients than this, even a system made from tables is worth sharing.
_WIDE = 64


class Independent(WorkingCorrelation):
    costly = False
    constant = True

    def __init__(self, products: CrossProducts, template: Any) -> None:
        self.products, self.panels, self.structure = products, products.panels, Identity()
        self._template = template

    def systems(self, params: Array) -> Systems:
        return Systems(self.products.independence[None], [None], np.zeros(1, dtype=bool))

    def fitted_struct(self, dependence: Any) -> Any:
        return copy.deepcopy(self._template)


class Tabulated(WorkingCorrelation):
    """Run a structure from tables of cross-products, or from the rows where they are smaller."""

    structure: MomentStructure

    def __init__(self, products: CrossProducts, template: Any, structure: MomentStructure) -> None:
        self.panels, self.structure = products.panels.map(structure.indexed), structure
        self.products, self._template, self._equation = products, template, products.equation
        width = len(products.coefficients)
        budget = np.clip(products.n_rows * width / 2, _SMALL_TABLE, _LARGE_TABLE) / width**2
        self._has_moments = structure.n_moments <= budget
        if structure.n_moments > 1:
            budget = max(budget, min(_MANY_MATRICES, _LARGE_TABLE / width**2))
        self._has_terms = max(structure.n_moments, structure.n_terms) <= budget
        self.costly = not self._has_terms or width > _WIDE

    def _sum(self, function: Any, *args: Any, size: int = 0) -> Any:
        """A pass over the rows. A table of `size` matrices takes chunks as large as itself."""
        rows = max(CHUNK_ROWS, size * len(self.products.coefficients))
        return sum_chunks(self.panels, function, self._equation, self.structure, *args, rows=rows)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        return self._sum(_moment_table, size=self.structure.n_moments)

    @cached_property
    def _terms(self) -> Array:
        terms = self._sum(_term_table, size=self.structure.n_terms // 2)
        return terms.reshape(self.structure.n_terms, self.products.independence.size)

    def once(self, params: Array) -> Systems:
        other = copy.copy(self)
        other._has_moments = other._has_terms = False
        return other.systems(params)

    def _fitted(self, params: Array) -> tuple[Array, Array]:
        if not self._has_moments:
            sums, weights = self._sum(_row_moments, params)
        else:
            table, weights = self._moments
            sums = quadratic_forms(table, residual_vectors(params)).T
        scales = self.products.residual_variance(params)[:, None]
        return self.structure.estimate(sums / np.where(weights > 0, weights, 1) / scales, weights)

    def levels(self, params: Array) -> Levels | None:
        dependence, repaired = self._fitted(params)
        values = self.structure.level(dependence)
        return None if values is None else Levels(values, repaired)

    def systems(self, params: Array) -> Systems:
        dependence, repaired = self._fitted(params)
        if not self._has_terms:
            matrices = self._sum(weighted_products, dependence)
        else:
            identity, multiples = self.structure.coefficients(dependence)
            matrices = (multiples @ self._terms).reshape(-1, *self.products.independence.shape)
            matrices += identity[:, None, None] * self.products.independence
        return Systems(matrices, dependence, repaired)

    def fitted_struct(self, dependence: Any) -> Any:
        struct = copy.deepcopy(self._template)
        struct.dep_params = self.structure.dep_params(dependence)
        return struct


def _moment_table(
    chunk: Panel, equation: Equation, structure: MomentStructure
) -> tuple[Array, Array]:
    return structure.moment_products(chunk, equation.regressors(chunk))


def _term_table(chunk: Panel, equation: Equation, structure: MomentStructure) -> Array:
    return structure.term_products(chunk, equation.instruments(chunk), equation.regressors(chunk))


def _row_moments(
    chunk: Panel, equation: Equation, structure: MomentStructure, params: Array
) -> tuple[Array, Array]:
    residuals = (equation.residuals(chunk, each)[None] for each in params)
    found = [structure.moment_products(chunk, each) for each in residuals]
    return np.array([sums.ravel() for sums, _ in found]), found[0][1]
