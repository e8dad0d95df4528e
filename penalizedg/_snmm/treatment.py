"""The treatment model: pi = E[A | history], and the score of the model that estimates it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import expit, log_softmax, softmax

from .._data.design import Design
from .._data.panel import Panel, sum_chunks
from .._utils.checks import Array, quoted
from .._utils.errors import EstimationError
from .._utils.linalg import gram, solve, steady
from .._utils.partitions import Partitions
from .equation import Equation

_MAX_STEPS = 100  # Newton needs under ten, and about thirty where some rows are separated
# A Newton step of this squared length, in standard errors, leaves an error of about that size.
_LAST_STEP = 1e-9
# From this many rows on, starting at the fit to every 20th subject saves half of the passes.
_MANY_ROWS, _THINNING = 50_000, 20
# A rare column can separate those few, and Newton does not come back from further out than this.
_SAFE_START = 5
_LEAST_CHANCE = 1e-12  # an arm that cannot be given leaves the row an overlap weight of about 0


class Separated(EstimationError):
    """A logistic or multinomial fit has no solution, most strongly through these `terms`."""

    terms: list[str]


CLIP = 0.02  # no row of an average then counts for more than 50, and the blip answers for the rest
_COMMON = 0.2  # an arm with a smaller share of the rows has its limit lowered in proportion


def with_reference(shares: Array) -> Array:
    """The arms' indicators or probabilities, with the reference arm's first."""
    return np.vstack([1 - shares.sum(axis=0), shares])


def _arm_totals(chunk: Panel) -> Array:
    return with_reference(chunk.treatment) @ chunk.weights


def floors_of(panels: Partitions[Panel]) -> Array:
    """Each arm's least pi that an average divides by, the reference's first."""
    totals = sum_chunks(panels, _arm_totals)
    return CLIP * np.minimum(totals / totals.sum() / _COMMON, 1)


@dataclass(frozen=True, eq=False)
class TreatmentModel(ABC):
    """A pooled regression of each treatment column on the panel's `columns` P.

    `params` has the first treatment column's coefficients, then the next's. Where pi is known or
    cross-fitted there are no `columns` or `params`, and so no score. `ridge` has each column's
    prior precision in a logistic or multinomial fit.
    """

    columns: Array
    params: Array
    ridge: Any = 0.0

    name: ClassVar[str]

    @abstractmethod
    def fit(self, panels: Partitions[Panel], design: Design, sizes: Array) -> Self:
        """Solve sum w (A - pi) P = 0. `sizes` has each subject's number of rows."""

    @abstractmethod
    def _mean(self, predictors: Array) -> Array:
        """pi from the linear predictors."""

    @abstractmethod
    def _slopes(self, propensity: Any) -> Array:
        """The slope of each pi in each linear predictor, shaped (predictors, pi, rows)."""

    def overlap_weights(self, chunk: Panel) -> Array:
        """|A - pi|, under which the treated and the untreated resemble each other."""
        return np.abs(chunk.treatment_residual[0])

    def predict(self, panel: Panel) -> Panel:
        slopes = np.zeros((len(panel.treatment), len(panel.columns)))
        slopes[:, self.columns] = self.params.reshape(len(slopes), -1)
        return replace(panel, propensity=self._mean(slopes @ panel.columns))

    def left_out(self, chunk: Panel, moves: Array) -> Array:
        """pi with each subject's `moves` taken off `params`: as if it had been left out."""
        assert chunk.propensity is not None
        if not len(self.params):
            return chunk.propensity
        shape = (-1, len(self.columns), chunk.n_rows)
        params = chunk.units.spread(self.params[:, None] - moves).reshape(shape)
        return self._mean(np.einsum("tpr,pr->tr", params, chunk.columns[self.columns]))

    def in_predictors(self, chunk: Panel, slopes: Array) -> Array:
        """From `slopes` in each row's pi, shaped (sums, pi, rows), those in its predictors."""
        return np.einsum("str,utr->sur", slopes, self._slopes(chunk.propensity))

    def _term_sums(self, chunk: Panel, members: Array) -> Array:
        slopes = members * self.params.reshape(-1, 1, len(self.columns))
        parts = slopes @ chunk.columns[self.columns]
        return np.array([np.ones(parts.shape), parts, parts**2]).sum(axis=-1)

    def strongest(self, panels: Partitions[Panel], design: Design) -> list[str]:
        """Up to three terms whose part of the linear predictor varies nearly as much as any."""
        terms = np.array([design.columns[k].term for k in self.columns], dtype=object)
        if not (names := [term for term in dict.fromkeys(terms) if term != "Intercept"]):
            return []
        members = terms == np.array(names)[:, None]
        count, total, squares = sum_chunks(panels, self._term_sums, members)
        variances = (squares - total**2 / count).sum(axis=0)
        return [names[k] for k in np.argsort(-variances)[:3] if variances[k] >= variances.max() / 4]

    def scores(self, chunk: Panel) -> Array:
        """Each subject's sum of w (A - pi) P."""
        design, residuals = chunk.columns[self.columns], chunk.weights * chunk.treatment_residual
        return np.vstack([chunk.units.subject_sums(design * residual) for residual in residuals])

    def information(self, chunk: Panel) -> Array:
        """Minus the derivative of the summed `scores` in `params`."""
        return _blocks(chunk.columns[self.columns], chunk.weights * self._slopes(chunk.propensity))

    def sensitivity(self, chunk: Panel, equation: Equation, decorrelated: Array) -> Array:
        """Minus the derivative of D' W r in `params`, given `decorrelated` = W r."""
        blip = equation.coefficients.blip
        design_times_residuals = chunk.columns[self.columns] * decorrelated
        restricted, slopes = equation.restricted(blip), self._slopes(chunk.propensity)
        result = np.zeros((len(equation.coefficients), len(self.params)))
        blocks = [restricted.instruments(chunk, each) @ design_times_residuals.T for each in slopes]
        result[blip] = np.hstack(blocks)
        return result


def _blocks(design: Array, weights: Array) -> Array:
    """P diag(weights[t, u]) P' as block (t, u) of one matrix."""
    if len(weights) == 1:
        return gram(design, weights[0, 0])
    return np.block([[(design * each) @ design.T for each in row] for row in weights])


class LeastSquares(TreatmentModel):
    """A dose: pi is linear, for each of the dose's terms."""

    name = "least squares"

    def _mean(self, predictors: Array) -> Array:
        return predictors

    def _slopes(self, propensity: Any) -> Array:
        return np.eye(len(propensity))[..., None] * np.ones(propensity.shape[1])

    def _normal_equations(self, chunk: Panel) -> Array:
        return gram(np.vstack([chunk.columns[self.columns], chunk.treatment]), chunk.weights)

    def fit(self, panels: Partitions[Panel], design: Design, sizes: Array) -> Self:
        products, size = sum_chunks(panels, self._normal_equations), len(self.columns)
        params = solve(products[:size, :size], products[:size, size:])
        return replace(self, params=params.T.ravel())


class Multinomial(TreatmentModel):
    """Arms: log(pi_t / pi_reference) is linear."""

    name = "multinomial"

    def _mean(self, predictors: Array) -> Array:
        return softmax(_against_reference(predictors), axis=0)[1:]

    def _slopes(self, propensity: Any) -> Array:
        return propensity * (np.eye(len(propensity))[..., None] - propensity[:, None])

    def overlap_weights(self, chunk: Panel) -> Array:
        """(1 / pi of the arm received) / sum_t (1 / pi_t), which for two arms is |A - pi|."""
        assert chunk.propensity is not None
        inverse = 1 / np.maximum(with_reference(chunk.propensity), _LEAST_CHANCE)
        return (with_reference(chunk.treatment) * inverse).sum(axis=0) / inverse.sum(axis=0)

    def fit(self, panels: Partitions[Panel], design: Design, sizes: Array) -> Self:
        size = len(self.columns) * len(design.treatment_columns)
        start = zeros = replace(self, params=np.zeros(size))
        if sizes.sum() >= _MANY_ROWS and len(sizes) >= 10 * _THINNING:
            try:
                start = zeros._newton(panels.map(_spaced_subjects).persist(), design)
            except EstimationError:
                start = zeros
        is_safe = np.abs(start.params).max() < _SAFE_START
        return (start if is_safe else zeros)._newton(panels, design)

    def _newton_terms(self, chunk: Panel, params: Array) -> tuple[Any, ...]:
        """Minus the log likelihood, its score and information, and the rows it gets wrong."""
        design = chunk.columns[self.columns]
        predictors = params.reshape(len(chunk.treatment), -1) @ design
        logs = log_softmax(_against_reference(predictors), axis=0)
        received = (with_reference(chunk.treatment) * logs).sum(axis=0)
        propensity = np.exp(logs[1:])
        return (
            -chunk.weights @ received,
            ((chunk.weights * (chunk.treatment - propensity)) @ design.T).ravel(),
            _blocks(design, chunk.weights * self._slopes(propensity)),
            np.count_nonzero(received <= np.log(0.5)),
        )

    def _newton(self, panels: Partitions[Panel], design: Design) -> Self:
        """Where only some rows are separated, their pi goes to 0 or 1 and the fit stands."""
        params = step = self.params
        ridge = np.resize(self.ridge, len(params))
        best, problem = np.inf, "did not converge, which points to separation"
        for _ in range(_MAX_STEPS):
            loss, score, information, misfits = sum_chunks(panels, self._newton_terms, params)
            loss, score = loss + ridge @ params**2 / 2, score - ridge * params
            if not misfits:
                problem = "separates the treated from the untreated perfectly"
                break
            if loss > best * (1 + 1e-12):
                step = step / 2
                params = params - step
                continue
            best, step = loss, solve(steady(information) + np.diag(ridge), score)
            params = params + step
            if step @ score < _LAST_STEP:
                return replace(self, params=params)
        names = replace(self, params=params).strongest(panels, design)
        if (written := [name for name in names if not design.is_added(name)]) or not names:
            cause = (
                f"{quoted(written)}. Without overlap there is nothing to compare: check whether "
                "one of these is a copy or a consequence of the treatment, and leave it out with "
                "propensity="
            )
        else:
            cause = (
                f"{quoted(names)}, which the fit added. Without overlap there is nothing to "
                "compare. A model that is given with propensity= gains no terms"
            )
        error = Separated(
            f"The propensity model {problem}, most strongly through {cause}. If the treatment was "
            "randomised, pass propensity_scores=."
        )
        error.terms = names
        raise error


class Logistic(Multinomial):
    """Two arms, for which the same model takes half the arithmetic."""

    name = "logistic"
    overlap_weights = TreatmentModel.overlap_weights

    def _mean(self, predictors: Array) -> Array:
        return expit(predictors)

    def _newton_terms(self, chunk: Panel, params: Array) -> tuple[Any, ...]:
        design = chunk.columns[self.columns]
        sign = 2 * chunk.treatment[0] - 1
        margin = sign * (params @ design)
        small = np.exp(-np.abs(margin))
        miss = np.where(margin > 0, small, 1.0) / (1 + small)
        return (
            chunk.weights @ (np.log1p(small) - np.minimum(margin, 0)),
            design @ (chunk.weights * sign * miss),
            gram(design, chunk.weights * small / (1 + small) ** 2),
            np.count_nonzero(margin <= 0),
        )


TREATMENT_MODELS: dict[str, Any] = {"binary": Logistic, "arms": Multinomial, "dose": LeastSquares}


def _against_reference(predictors: Array) -> Array:
    return np.vstack([np.zeros(predictors.shape[1]), predictors])


def _spaced_subjects(panel: Panel) -> Panel:
    return panel.take_subjects(np.arange(0, len(panel.sizes), _THINNING))
