"""Hold a structure at its estimate from the independence fit. Any fixed one is valid.

Coefficients and structure are estimated in turn, and in two cases they never agree. An estimate
on the edge of being positive definite can swing in and out of repair. And the "sequential"
weighting estimates the coefficients of baseline covariates with a noise that grows as the
correlation nears 1, which in long panels raises the estimated correlation further.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._cohort import Cohort
from .._common import Array
from .base import Systems, Working

_GROWTH = 2.0
_SETTLED = 1e-4
_MAX_STEPS = 100


class Held(Working):
    costly = False
    constant = True

    def __init__(self, working: Working, cohort: Cohort) -> None:
        self.panels, self.kernel, self.chunk_rows = (
            working.panels,
            working.kernel,
            working.chunk_rows,
        )
        self._working = working
        self._first = working.systems(cohort.initial[None], cohort.scales(cohort.initial[None]))

    def systems(self, params: Array, scales: Array) -> Systems:
        return self._first

    def fitted_struct(self, dependence: Any) -> Any:
        return self._working.fitted_struct(dependence)


def hold_if_running_away(working: Working, cohort: Cohort) -> Working:
    """Iterate the full model, and hold the structure if that doubles the residual variance."""
    params = cohort.initial[None]
    first = scale = cohort.scales(params)
    for _ in range(0 if working.constant else _MAX_STEPS):
        (products,) = working.systems(params, scale).products
        params = np.linalg.solve(products[:, :-1], products[:, -1])[None]
        before, scale = scale, cohort.scales(params)
        if scale > _GROWTH * first:
            return Held(working, cohort)
        if abs(scale - before) < _SETTLED * first:
            break
    return working
