"""The estimating equation, which the solver, the sandwiches and the tests all read from here.

    sum_i D_i' W_i r_i(theta) = 0

r is a subject's residuals, D its instruments, and W the inverse of its working correlation.
Everything downstream sees an equation that is linear in theta: the log link's is its tangent.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._data.panel import Panel
from .._utils.checks import Array
from .._utils.linalg import weighted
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

    linear = True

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
        return weighted(stacked, chunk.weights * self.spreads(chunk), out=stacked)

    def residuals(self, chunk: Panel, params: Array) -> Array:
        untreated, effect = self._predictors(chunk.columns, chunk.treatment, params)
        return chunk.outcome - _offset(chunk) - untreated - effect

    def blip_slopes(self, chunk: Panel) -> Any:
        """-dr/db, where b is any blip that is taken off the outcome."""
        return 1.0

    def working_outcome(self, chunk: Panel) -> Array:
        """The outcome as a plug-in structure sees it: its fitted mean plus r."""
        return self.coefficients.design.raw_outcome(chunk.outcome)

    def means(self, columns: Array, treatment: Array, offset: Any, params: Array) -> Array:
        """The fitted outcome, in the caller's units."""
        predictor = np.add(*self._predictors(columns, treatment, params))
        predictor = predictor if offset is None else predictor + offset
        return self.inverse_link(self.coefficients.design.raw_outcome(predictor))

    def _predictors(self, columns: Array, treatment: Array, params: Array) -> tuple[Array, Array]:
        untreated, effects = self.coefficients.predictors(columns, params)
        return untreated, (treatment * effects).sum(axis=0)

    @staticmethod
    def inverse_link(predictor: Any) -> Array:
        return predictor

    def without_blip(self, outcome: Array, blip: Array) -> Array:
        """What the outcome would have been, on average, without a treatment of this effect."""
        return outcome - blip

    def outcome_slopes(self, outcome: Array) -> Any:
        """Minus the slope of `without_blip` in the blip, where it gives `outcome`."""
        return 1.0

    def blip_factors(self, blip: Array) -> Any:
        """What a treatment of this effect multiplies a residual by."""
        return 1.0

    def compare(self, first: Array, second: Array) -> tuple[Array, Array]:
        """The effect on the link's scale from two mean outcomes, and its slopes in them."""
        unit = self.coefficients.design.outcome.unit
        return unit * (first - second), np.outer([unit, -unit], np.ones(len(first)))


@dataclass(frozen=True, eq=False)
class LogEquation(Equation):
    """The log link: r = (y exp(-A H psi) - mu) / s, and D = s w [F, (A - pi) H].

    mu = exp(F beta + offset), and s^2 is mu at the independence fit, as for a count. r is taken
    as its tangent at an `anchor`. Both that and the `first` fit are `Coefficients.slopes`.
    """

    anchor: Any = None
    first: Any = None

    linear = False

    def at(self, params: Array) -> Self:
        anchor = self.coefficients.slopes(params)
        return replace(self, anchor=anchor, first=anchor if self.first is None else self.first)

    def spreads(self, chunk: Panel) -> Array:
        return np.exp((self.first[0] @ chunk.columns + _offset(chunk)) / 2)

    def _tangent(self, chunk: Panel) -> tuple[Array, Array, Array, Array]:
        """At the anchor: F beta, A H psi, and minus the slope of r in each."""
        predicted, spreads = self.anchor @ chunk.columns, self.spreads(chunk)
        untreated, effect = predicted[0], (chunk.treatment * predicted[1:]).sum(axis=0)
        mean = np.exp(untreated + _offset(chunk))
        return untreated, effect, mean / spreads, self.without_blip(chunk.outcome, effect) / spreads

    def regressors(self, chunk: Panel) -> Array:
        untreated, effect, mean, outcome = self._tangent(chunk)
        stacked = self.coefficients.stack(chunk.columns, chunk.treatment * outcome, extra=1)
        stacked[: len(self.coefficients.treatment_free)] *= mean
        stacked[-1] = outcome * (1 + effect) - mean * (1 - untreated)
        return stacked

    def regression(self, chunk: Panel) -> Array:
        """The working regression of a Poisson model for the blipped-down outcome."""
        untreated, effect, mean, outcome = self._tangent(chunk)
        stacked = self.coefficients.stack(chunk.columns, chunk.treatment, extra=1)
        stacked[:-1] *= mean
        stacked[-1] = outcome - mean * (1 - untreated - effect)
        return stacked

    def residuals(self, chunk: Panel, params: Array) -> Array:
        untreated, effect, mean, outcome = self._tangent(chunk)
        new_untreated, new_effect = self._predictors(chunk.columns, chunk.treatment, params)
        return outcome * (1 + effect - new_effect) - mean * (1 + new_untreated - untreated)

    def blip_slopes(self, chunk: Panel) -> Array:
        return self._tangent(chunk)[3]

    def working_outcome(self, chunk: Panel) -> Array:
        _, _, mean, outcome = self._tangent(chunk)
        return mean * self.spreads(chunk) + outcome - mean

    @staticmethod
    def inverse_link(predictor: Any) -> Array:
        return np.exp(predictor)

    def without_blip(self, outcome: Array, blip: Array) -> Array:
        return outcome * np.exp(-blip)

    def outcome_slopes(self, outcome: Array) -> Any:
        return outcome

    def blip_factors(self, blip: Array) -> Any:
        return np.exp(blip)

    def compare(self, first: Array, second: Array) -> tuple[Array, Array]:
        if not np.all((first > 0) & (second > 0)):
            raise ValueError(
                "There are too few events for a ratio, as a mean came out at 0 or below. Use fewer "
                "candidates, or merge subgroups."
            )
        return np.log(first / second), np.array([1 / first, -1 / second])


LINKS: dict[str, type[Equation]] = {"identity": Equation, "log": LogEquation}


def equation_of(coefficients: Coefficients) -> Equation:
    return LINKS[coefficients.design.link](coefficients)
