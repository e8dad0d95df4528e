"""The estimating equation when each subject has a level of their own.

Centring within subjects removes the levels. But a subject's mean residual holds earlier errors,
which today's treatment and lags follow, so the centred equation is off by about one amount c for
each subject, however many visits they have. Centred within each half of the visits it is off by
2 c. The half-panel jackknife takes twice the first less the second:

    sum_i D_i' (r_i - level_i) = 0,    level = 2 mean(r) - mean(r in the row's own half)

With equal halves a row's level is the mean residual of the other half. The equation stays linear,
and a sum over subjects, so its sandwich is that of the corrected estimate.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._data.panel import Panel, sum_chunks
from .._utils.checks import Array, quoted
from .._utils.errors import EstimationError
from .._utils.linalg import gram, independent_columns
from .._utils.partitions import Partitions
from . import tuning
from .coefficients import Coefficients
from .equation import Equation


class Halves(NamedTuple):
    """Whether each row `is_early`: in the first half of its subject's rows that have weight."""

    chunk: Panel
    is_early: Array

    @classmethod
    def of(cls, chunk: Panel) -> Self:
        place = chunk.sum_before(1 * (chunk.weights > 0))
        return cls(chunk, place < chunk.spread(chunk.counted_sizes // 2))

    def _per_weight(self, values: Array, rows: Any) -> Array:
        """For each row, the sum over these of its subject's rows, over their weight."""
        chunk = self.chunk
        weight = chunk.subject_sums(chunk.weights * rows)
        return chunk.spread(chunk.subject_sums(values * rows) / np.where(weight > 0, weight, 1))

    def _jackknifed(self, values: Array) -> Array:
        early, late = (self._per_weight(values, rows) for rows in (self.is_early, ~self.is_early))
        return 2 * self._per_weight(values, 1.0) - np.where(self.is_early, early, late)

    def means(self, values: Array) -> Array:
        """For each row, its subject's weighted mean."""
        return self._per_weight(values * self.chunk.weights, 1.0)

    def levels(self, values: Array) -> Array:
        return self._jackknifed(values * self.chunk.weights)

    def through_levels(self, slopes: Array) -> Array:
        """From some sums' slopes in each row's level, theirs in the values that gave the levels."""
        return self.chunk.weights * self._jackknifed(slopes)


@dataclass(frozen=True, eq=False)
class CentredEquation(Equation):
    """Each regressor has its subject's level exchanged for everyone's mean, in `centres`.

    So the intercept is the subjects' average level, and it takes no part in the other estimates.
    """

    centres: Array

    is_centred = True

    def restricted(self, kept: Array) -> Self:
        return replace(super().restricted(kept), centres=self.centres[np.append(kept, -1)])

    def uncentred(self, chunk: Panel) -> Array:
        return super().regressors(chunk)

    def regressors(self, chunk: Panel) -> Array:
        values = self.uncentred(chunk)
        return values - Halves.of(chunk).levels(values) + self.centres[:, None]

    def regression(self, chunk: Panel) -> Array:
        """Without the jackknife, which would add to the residuals' variance."""
        values = self.uncentred(chunk)
        return values - Halves.of(chunk).means(values) + self.centres[:, None]

    def residuals(self, chunk: Panel, params: Array) -> Array:
        values = super().residuals(chunk, params)
        overall = self.centres[-1] - self.centres[:-1] @ params
        return values - Halves.of(chunk).levels(values) + overall

    def through_outcome(self, chunk: Panel, slopes: Array) -> Array:
        return slopes - Halves.of(chunk).through_levels(slopes)


def visits_in_effect(sizes: Array) -> float:
    """The length of a balanced panel whose estimate would be as biased as that of these subjects.

    The jackknife leaves of a subject with T rows a bias in proportion to 1 / T, beside information
    in proportion to T. One row alone says nothing.
    """
    sizes = sizes[sizes > 1]
    return float(np.sqrt(sizes.sum() / np.sum(1 / sizes))) if len(sizes) else 1.0


def check_length(sizes: Array, lag: int) -> None:
    """The outcome `lag` visits on shares its errors with as many later rows, which adds bias."""
    least = tuning.FEWEST_CENTRED_ROWS + tuning.CENTRED_ROWS_PER_LAG * lag
    if (visits := visits_in_effect(sizes)) < least:
        advice = "Ask for fewer visits." if lag else "With so few, see assume='parallel_trends'."
        raise EstimationError(
            f"The subjects have in effect {visits:.1f} usable visits each, and with levels of "
            f"their own the estimate is biased unless they have {least}. {advice}"
        )


def _moments(chunk: Panel, equation: Equation) -> tuple[Array, ...]:
    values, weights = equation.regressors(chunk), chunk.weights
    within = gram(values - Halves.of(chunk).means(values), weights)
    return within, values**2 @ weights, values @ weights, weights.sum()


def centred_equation(table: Coefficients, panels: Partitions[Panel]) -> CentredEquation:
    """Without the treatment-free columns that the levels absorb, apart from the intercept."""
    within, squares, totals, weight = sum_chunks(panels, _moments, Equation(table))
    # Beside a column's own variation within subjects, rounding error must not pass for some.
    reference = np.maximum(np.diag(within), tuning.LEAST_WITHIN * squares)
    is_kept = independent_columns(within[:-1, :-1], reference[:-1])
    if not is_kept[table.blip].all():
        raise EstimationError(
            f"The data cannot identify {quoted(table.names[table.blip[~is_kept[table.blip]]])} "
            "beside a level for each subject: it needs subjects whose treatment changes there. "
            "Take it out of the formula, or merge rare levels."
        )
    has_intercept = table.treatments[0] < 0 and not table.design.columns[table.columns[0]].parts
    is_kept[0] |= has_intercept
    centres = totals / weight if has_intercept else np.zeros(len(totals))
    return CentredEquation(table, centres).restricted(np.flatnonzero(is_kept))
