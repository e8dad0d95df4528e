"""How a subject's treatment goes on from visit to visit.

The sequential weighting takes each treatment as a fresh draw, given the covariates. If A - pi
follows the earlier treatments, it gives some visits a negative weight. And where the effect changes
over time, its estimate can then lie outside every visit's effect.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.design import Design
from .._data.panel import Panel, sum_chunks
from .._utils.checks import Array
from .._utils.linalg import gram
from .._utils.partitions import Partitions

# With five visits that correlate at 0.7, the first gets a negative weight from about here on.
_PERSISTENT = 0.2
# Real panels keep about 0.2 with the last treatment in the propensity, and over 0.6 without it.
_UNADJUSTED = 0.35
_CHANCE = 3  # standard errors of a correlation, so that a small sample is not misjudged
_SOME_STARTS = 5  # with fewer, that nobody stops is no pattern


_LAGS = 3  # how far back a covariate is compared with the outcome
_COPY = 0.999  # a correlation that only a copy reaches, rounded or rescaled


class Course(NamedTuple):
    """`n_pairs` counts consecutive visits, `n_changes` those whose treatments differ, and
    `n_starts` the changes from the reference. `persistence` is the multiple correlation of
    A - pi with its `_past`, and `slopes` has the coefficients of that regression.
    """

    n_pairs: int
    n_changes: int
    n_starts: int
    persistence: float
    slopes: Array

    @property
    def never_changes(self) -> bool:
        return self.n_pairs > 0 and not self.n_changes

    @property
    def never_stops(self) -> bool:
        return self.n_changes == self.n_starts >= _SOME_STARTS

    @property
    def is_persistent(self) -> bool:
        least = max(_PERSISTENT, _CHANCE / np.sqrt(max(self.n_pairs, 1)))
        return self.never_changes or self.persistence > least

    @property
    def crosses_over(self) -> bool:
        return self.is_persistent and self.n_changes == self.n_pairs

    @property
    def lacks_last_treatment(self) -> bool:
        """Whether it persists as if the propensity did not have the last treatment."""
        return self.is_persistent and self.persistence > _UNADJUSTED

    def carried(self, chunk: Panel) -> Array:
        """The part of A - pi that the earlier treatments predict."""
        return np.tensordot(self.slopes, _past(chunk), 1)


def _past(chunk: Panel) -> Array:
    """A - pi at the last visit, and its mean over all earlier visits. Both are 0 at the first."""
    residuals, positions = chunk.treatment_residual, chunk.positions
    before = np.cumsum(residuals, axis=1) - residuals
    before -= chunk.spread(before[:, chunk.starts[:-1]])
    last = np.roll(residuals, 1, axis=1) * (positions > 0)
    return np.array([last, before / np.maximum(positions, 1)])


def _sums(chunk: Panel) -> tuple[Array, Array]:
    later, before = chunk.positions > 0, np.roll(chunk.treatment, 1, axis=1)
    changes = later & (chunk.treatment != before).any(axis=0)
    counts = np.count_nonzero([later, changes, changes & ~before.any(axis=0)], axis=1)
    return counts, gram(np.array([*_past(chunk), chunk.treatment_residual * later]).reshape(3, -1))


def course_of(panels: Partitions[Panel]) -> Course:
    counts, squares = sum_chunks(panels, _sums)
    slopes = np.linalg.lstsq(squares[:2, :2], squares[:2, 2], rcond=1e-10)[0]
    explained = slopes @ squares[:2, 2] / max(squares[2, 2], 1e-300)
    n_pairs, n_changes, n_starts = counts.tolist()
    return Course(n_pairs, n_changes, n_starts, float(np.sqrt(max(explained, 0))), slopes)


def _without_surprise(panel: Panel) -> Panel:
    return replace(panel, propensity=panel.treatment)


def changes_of(panels: Partitions[Panel]) -> Course:
    """The counts alone, which need no propensity."""
    return course_of(panels.map(_without_surprise))


def resting_arm(design: Design, course: Course, least: int = _SOME_STARTS) -> Array | None:
    """If treatment never stops once it has started, its columns before the start.

    Text is sorted, so that of "drug" and "none" it is the reference that nobody leaves.
    """
    count = len(design.treatment_columns)
    if design.treatment.kind == "dose" or course.n_changes < least:
        return None
    if course.n_starts == course.n_changes:
        return np.zeros((count, 1))
    return np.ones((1, 1)) if count == 1 and not course.n_starts else None


def has_started(panel: Panel, resting: Array) -> Array:
    """Whether the visit before was treated."""
    return np.roll((panel.treatment != resting).any(axis=0), 1) & (panel.positions > 0)


def _copy_moments(chunk: Panel, with_baseline: bool) -> Array:
    """For each earlier outcome and each column, the sums that their correlation needs."""
    pasts = [(np.roll(chunk.outcome, lag), lag) for lag in range(1, _LAGS + 1)]
    pasts += [(chunk.spread(chunk.outcome[chunk.starts[:-1]]), 1)] * with_baseline
    y, rows = (
        np.array([y for y, _ in pasts]),
        np.array([1.0 * (chunk.positions >= k) for _, k in pasts]),
    )
    x = chunk.columns.T
    plain = (np.sum(rows * y**power, axis=1, keepdims=True) for power in range(3))
    return np.array(np.broadcast_arrays(*plain, rows @ x, rows @ (x * x), (rows * y) @ x))


def earlier_outcomes(
    design: Design, panels: Partitions[Panel], *, with_baseline: bool = False
) -> list[str]:
    """The variables that are copies of an earlier outcome, or that `add_lags` named after it."""
    count, *sums = sum_chunks(panels, _copy_moments, with_baseline)
    y, yy, x, xx, xy = sums / np.maximum(count, 1)
    spreads = (xx - x * x) * (yy - y * y)
    is_copy = ((xy - x * y) ** 2 > _COPY**2 * spreads) & (spreads > 1e-12)
    outcomes = "|".join(map(re.escape, design.factors[design.outcome.name].variables))
    every = design.variables(range(len(design.columns)))
    named = [name for name in every if re.fullmatch(rf"({outcomes})_lag\d+", name)]
    return list(dict.fromkeys([*named, *design.variables(np.flatnonzero(is_copy.any(axis=0)))]))
