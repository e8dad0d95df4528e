"""The treatment model: pi = E[A | history], and the score of the model that estimates it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import expit

from .._data.design import Design
from .._data.panel import Panel, sum_chunks
from .._data.partitions import Partitions
from .._utils.checks import Array, quoted
from .._utils.linalg import gram, steady
from .equation import Equation

_MAX_STEPS = 100  # Newton needs under ten, and about thirty where some rows are separated
# A Newton step of this squared length, in standard errors, leaves an error of about that size.
_LAST_STEP = 1e-9
# From this many rows on, starting at the fit to every 20th subject saves half of the passes.
_MANY_ROWS, _THINNING = 50_000, 20
# A rare column can separate those few, and Newton does not come back from further out than this.
_SAFE_START = 5


@dataclass(frozen=True, eq=False)
class TreatmentModel:
    """Pooled logistic regression of a 0/1 treatment on the panel's `columns` P.

    Where pi is known or cross-fitted there are no `columns` or `params`, and so no score.
    """

    columns: Array
    params: Array

    name = "logistic"

    def overlap_weights(self, chunk: Panel) -> Array:
        """|A - pi|, under which the treated and the untreated resemble each other."""
        return np.abs(chunk.treatment_residual[0])

    def variances(self, chunk: Panel) -> Array:
        """Var[A | history] = pi (1 - pi), which is also the slope of pi in its log odds."""
        assert chunk.propensity is not None
        return chunk.propensity * (1 - chunk.propensity)

    def scores(self, chunk: Panel) -> Array:
        """Each subject's sum of w (A - pi) P."""
        return chunk.subject_sums(
            chunk.columns[self.columns] * (chunk.weights * chunk.treatment_residual)
        )

    def derivatives(self, chunk: Panel, equation: Equation, weighed: Array) -> tuple[Array, Array]:
        """Minus the derivatives in `params` of D' W r, given `weighed` = W r, and of `scores`."""
        design, slopes = chunk.columns[self.columns], self.variances(chunk)
        sensitivity = equation.instruments(chunk, slopes) @ (design * weighed).T
        sensitivity[equation.coefficients.treatment_free] = 0
        return sensitivity, gram(design, chunk.weights * slopes[0])

    def predict(self, panel: Panel) -> Panel:
        slopes = np.zeros((1, len(panel.columns)))
        slopes[:, self.columns] = self.params
        return replace(panel, propensity=expit(slopes @ panel.columns))

    def fit(self, panels: Partitions[Panel], design: Design, sizes: Array) -> Self:
        """Maximum likelihood. `sizes` has each subject's number of rows."""
        start = zeros = replace(self, params=np.zeros(len(self.columns)))
        if sizes.sum() >= _MANY_ROWS and len(sizes) >= 10 * _THINNING:
            try:
                start = zeros._newton(panels.map(_spaced_subjects).persist(), design)
            except ValueError:
                start = zeros
        return (start if np.abs(start.params).max() < _SAFE_START else zeros)._newton(
            panels, design
        )

    def _newton_terms(self, chunk: Panel, params: Array) -> tuple[Any, ...]:
        """Minus the log likelihood, its score and information, and the rows it gets wrong."""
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

    def _newton(self, panels: Partitions[Panel], design: Design) -> Self:
        """Where only some rows are separated, their pi goes to 0 or 1 and the fit stands."""
        params = step = self.params
        best, problem = np.inf, "did not converge, which points to separation"
        for _ in range(_MAX_STEPS):
            loss, score, information, misfits = sum_chunks(panels, self._newton_terms, params)
            if not misfits:
                problem = "separates the treated from the untreated perfectly"
                break
            if loss > best * (1 + 1e-12):
                step = step / 2
                params = params - step
                continue
            best, step = loss, np.linalg.solve(steady(information), score)
            params = params + step
            if step @ score < _LAST_STEP:
                return replace(self, params=params)
        names = design.names(self.columns[np.argsort(-np.abs(params))])
        raise ValueError(
            f"The propensity model {problem}, most strongly through "
            f"{quoted([name for name in names if name != 'Intercept'][:3])}. Without "
            "overlap there is nothing to compare: check whether one of these is a copy or a "
            "consequence of the treatment, and leave it out with propensity=."
        )


def _spaced_subjects(panel: Panel) -> Panel:
    return panel.take_subjects(np.arange(0, len(panel.sizes), _THINNING))
