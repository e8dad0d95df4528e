"""The estimating equation, which the solver, the sandwiches and the tests all read from here.

    sum_i D_i' W_i r_i(theta) = 0

r is a subject's residuals, D its instruments, and W the inverse of its working correlation.
Everything downstream sees an equation that is linear in theta: that of a ratio is its tangent.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from .._data.links import Link
from .._data.panel import Panel
from .._utils.checks import Array
from .._utils.linalg import times_weights
from .coefficients import Coefficients


def residual_vectors(params: Array) -> Array:
    """v = (-theta, 1), which turns an equation's regressors into its residuals."""
    vectors = np.empty((*params.shape[:-1], params.shape[-1] + 1))
    vectors[..., :-1], vectors[..., -1] = -params, 1
    return vectors


def _offset(chunk: Panel) -> Any:
    return 0.0 if chunk.offset is None else chunk.offset


@dataclass(frozen=True, eq=False)
class Equation:
    """The identity link: r = y - offset - F beta - A H psi, and D = w [F, (A - pi) H]."""

    coefficients: Coefficients

    is_centred: ClassVar[bool] = False  # within subjects

    @property
    def link(self) -> Link:
        return self.coefficients.design.link

    def restricted(self, kept: Array) -> Self:
        """The equation of the coefficients `kept`, with the others at 0."""
        return replace(self, coefficients=self.coefficients.subset(kept))

    def at(self, params: Array) -> Self:
        """The linear equation that agrees with this one near `params`."""
        return self

    def regressors(self, chunk: Panel) -> Array:
        """Z = [X, y], where X = -dr/dtheta, so that r = v Z."""
        stacked = self.coefficients.stack(chunk.columns, chunk.treatment, extra=1)
        stacked[-1] = chunk.outcome - _offset(chunk)
        return stacked

    def uncentred(self, chunk: Panel) -> Array:
        """Z with the subjects' levels left in."""
        return self.regressors(chunk)

    def regression(self, chunk: Panel) -> Array:
        """Z with X replaced by its expectation, so that least squares on it makes sense."""
        return self.regressors(chunk)

    def spreads(self, chunk: Panel) -> Any:
        """s, the outcome's standard deviation up to a factor: r is divided by it."""
        return 1.0

    def instruments(self, chunk: Panel, treatment_residual: Array | None = None) -> Array:
        """D, with `treatment_residual` in place of A - pi if it is given."""
        if treatment_residual is None:
            treatment_residual = chunk.treatment_residual
        stacked = self.coefficients.stack(chunk.columns, treatment_residual)
        return times_weights(stacked, chunk.weights * self.spreads(chunk), out=stacked)

    def residuals(self, chunk: Panel, params: Array) -> Array:
        untreated, effect = self._predictors(chunk.columns, chunk.treatment, params)
        return chunk.outcome - _offset(chunk) - untreated - effect

    def outcome_slopes(self, chunk: Panel) -> Any:
        """dr/dy."""
        return 1.0

    def through_outcome(self, chunk: Panel, slopes: Array) -> Array:
        """From some sums' slopes in each row's r, theirs in each row's y."""
        return slopes * self.outcome_slopes(chunk)

    def working_outcome(self, chunk: Panel) -> Array:
        """The outcome as a plug-in structure sees it: its fitted mean plus r."""
        return self.coefficients.design.raw_outcome(chunk.outcome)

    def means(self, columns: Array, treatment: Array, offset: Any, params: Array) -> Array:
        """The fitted outcome, in the caller's units."""
        predictor = np.add(*self._predictors(columns, treatment, params))
        predictor = predictor if offset is None else predictor + offset
        return self.link.mean(self.coefficients.design.raw_outcome(predictor))

    def _predictors(self, columns: Array, treatment: Array, params: Array) -> tuple[Array, Array]:
        untreated, effects = self.coefficients.predictors(columns, params)
        return untreated, (treatment * effects).sum(axis=0)

    def compare(self, first: Array, second: Array) -> tuple[Array, Array]:
        """`Link.compare`, from means on the stored scale to an effect in the caller's units."""
        unit = self.coefficients.design.outcome.unit
        effects, slopes = self.link.compare(first, second)
        return unit * effects, unit * slopes


@dataclass(frozen=True, eq=False)
class TangentEquation(Equation):
    """Any other link: r = (y without its blip - mu) / s, and D = s w [F, (A - pi) H].

    mu is the mean at F beta + offset, and s^2 the working variance at the independence fit. r is
    taken as its tangent at an `anchor`. Both that and the `first` fit are `Coefficients.slopes`.
    """

    anchor: Any = None
    first: Any = None

    def at(self, params: Array) -> Self:
        anchor = self.coefficients.slopes(params)
        return replace(self, anchor=anchor, first=anchor if self.first is None else self.first)

    def spreads(self, chunk: Panel) -> Array:
        mean = self.link.mean(self.first[0] @ chunk.columns + _offset(chunk))
        return np.sqrt(self.link.mean_slopes(mean))

    def _tangent(self, chunk: Panel) -> tuple[Array, Array, Array, Array, Array]:
        """At the anchor: r, F beta, A H psi, and minus the slope of r in each of those two."""
        predicted, link = self.anchor @ chunk.columns, self.link
        untreated, blip = predicted[0], (chunk.treatment * predicted[1:]).sum(axis=0)
        mean = link.mean(untreated + _offset(chunk))
        outcome = link.without_blip(chunk.outcome, blip)
        scaled = np.array([outcome - mean, link.mean_slopes(mean), link.mean_slopes(outcome)])
        residuals, in_untreated, in_blip = scaled / self.spreads(chunk)
        return residuals, untreated, blip, in_untreated, in_blip

    def regressors(self, chunk: Panel) -> Array:
        residuals, untreated, blip, in_untreated, in_blip = self._tangent(chunk)
        stacked = self.coefficients.stack(chunk.columns, chunk.treatment * in_blip, extra=1)
        stacked[: len(self.coefficients.treatment_free)] *= in_untreated
        stacked[-1] = residuals + in_untreated * untreated + in_blip * blip
        return stacked

    def regression(self, chunk: Panel) -> Array:
        """The working regression of a generalized linear model for the blipped-down outcome."""
        residuals, untreated, blip, slopes, _ = self._tangent(chunk)
        stacked = self.coefficients.stack(chunk.columns, chunk.treatment, extra=1)
        stacked[:-1] *= slopes
        stacked[-1] = residuals + slopes * (untreated + blip)
        return stacked

    def residuals(self, chunk: Panel, params: Array) -> Array:
        residuals, untreated, blip, in_untreated, in_blip = self._tangent(chunk)
        new_untreated, new_blip = self._predictors(chunk.columns, chunk.treatment, params)
        return residuals - in_untreated * (new_untreated - untreated) - in_blip * (new_blip - blip)

    def outcome_slopes(self, chunk: Panel) -> Array:
        return self.link.blip_factors(-self._tangent(chunk)[2]) / self.spreads(chunk)

    def working_outcome(self, chunk: Panel) -> Array:
        residuals, untreated, *_ = self._tangent(chunk)
        return self.link.mean(untreated + _offset(chunk)) + residuals


def equation_of(coefficients: Coefficients) -> Equation:
    return (Equation if coefficients.design.link.is_linear else TangentEquation)(coefficients)
