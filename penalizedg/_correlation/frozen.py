"""Freeze a structure at its estimate from the independence fit. Any fixed one is valid.

Coefficients and structure are estimated in turn, and in two cases they never agree. An estimate
on the edge of being positive definite can swing in and out of repair. And the "sequential"
weighting estimates the coefficients of baseline covariates with a noise that grows as the
correlation nears 1, which in long panels raises the estimated correlation further.
"""

import copy
from typing import Any, Self

from .._data.panel import sum_chunks
from .._snmm.products import CrossProducts
from .._utils.checks import Array
from .._utils.linalg import solve
from .base import Identity, Systems, WorkingCorrelation, weighted_products

_GROWTH = 2.0  # a sound iteration moves the residual variance by a few percent
_SETTLED = 1e-4  # a relative change this small cannot add up to that growth in the steps left
_MAX_STEPS = 100


class Frozen(WorkingCorrelation):
    """Unless it `weighs`, the structure is `estimated` but the equation treats visits alike."""

    costly = False
    constant = True

    def __init__(self, working: WorkingCorrelation, weighs: bool = True) -> None:
        self.products, self.panels, self.estimated = working.products, working.panels, working
        self.structure, self.chunk_rows = working.structure, working.chunk_rows
        self._first = working.once(self.products.initial[None])
        if not weighs:
            self.structure = Identity()
            self._first = self._first._replace(matrices=self.products.independence[None])

    def systems(self, params: Array) -> Systems:
        return self._first

    def on(self, products: CrossProducts) -> Self:
        """The same estimate of the structure, for another equation on the same rows."""
        other, (_, dependence, repaired) = copy.copy(self), self._first
        arguments = (products.equation, self.structure, dependence)
        matrices = sum_chunks(self.panels, weighted_products, *arguments, rows=self.chunk_rows)
        other.products, other._first = products, Systems(matrices, dependence, repaired)
        return other

    def fitted_struct(self, dependence: Any) -> Any:
        return self.estimated.fitted_struct(dependence)


def freeze_if_running_away(working: WorkingCorrelation) -> WorkingCorrelation:
    """Iterate the full model, and freeze the structure if that doubles the residual variance."""
    products = working.products
    params = products.initial[None]
    first = scale = products.residual_variance(params)
    for _ in range(0 if working.constant else _MAX_STEPS):
        (matrices,) = working.systems(params).matrices
        params = solve(matrices[:, :-1], matrices[:, -1])[None]
        before, scale = scale, products.residual_variance(params)
        if scale > _GROWTH * first:
            return Frozen(working)
        if abs(scale - before) < _SETTLED * first:
            break
    return working
