"""The estimating equation, which the solver, the sandwiches and the tests all read from here.

    sum_i D_i' W_i r_i(theta) = 0

r is a subject's residuals, D its instruments, and W the inverse of its working correlation.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._data.panel import Panel
from .._utils.checks import Array
from .coefficients import Coefficients


def residual_vectors(params: Array) -> Array:
    """v = (-theta, 1), which turns an equation's regressors into its residuals."""
    return np.concatenate([-params, np.ones((*params.shape[:-1], 1))], axis=-1)


@dataclass(frozen=True, eq=False)
class Equation:
    """The identity link: r = y - F beta - A H psi, and D = w [F, (A - pi) H]."""

    coefficients: Coefficients

    def restricted(self, kept: Array) -> Self:
        """The equation of the coefficients `kept`, with the others at 0."""
        return replace(self, coefficients=self.coefficients.subset(kept))

    def regressors(self, chunk: Panel) -> Array:
        """Z = [X, y], where X = -dr/dtheta, so that r = v Z."""
        stacked = self.coefficients.stack(chunk.columns, chunk.treatment, extra=1)
        stacked[-1] = chunk.outcome
        return stacked

    def instruments(self, chunk: Panel, treatment_residual: Array | None = None) -> Array:
        """D, with `treatment_residual` in place of A - pi if it is given."""
        if treatment_residual is None:
            treatment_residual = chunk.treatment_residual
        stacked = self.coefficients.stack(chunk.columns, treatment_residual)
        stacked *= chunk.weights
        return stacked

    def residuals(self, chunk: Panel, params: Array) -> Array:
        untreated, effects = self.coefficients.predictors(chunk.columns, params)
        return chunk.outcome - untreated - (chunk.treatment * effects).sum(axis=0)

    def means(self, columns: Array, treatment: Array, params: Array) -> Array:
        """The fitted outcome, in the caller's units."""
        untreated, effects = self.coefficients.predictors(columns, params)
        return self.coefficients.design.raw_outcome(untreated + (treatment * effects).sum(axis=0))
