"""How far a subject's treatment follows the earlier ones, given the covariates.

The sequential weighting takes each treatment as a fresh draw, given the covariates. If A - pi
follows the earlier treatments, it gives some visits a negative weight. And where the effect changes
over time, its estimate can then lie outside every visit's effect.
"""

from typing import NamedTuple

import numpy as np

from .._data.panel import Panel, sum_chunks
from .._utils.checks import Array
from .._utils.linalg import gram
from .._utils.partitions import Partitions
from . import tuning


class Course(NamedTuple):
    """`n_pairs` counts a subject's consecutive rows, and `n_changes` those whose treatments differ.

    `persistence` is the multiple correlation of A - pi with its `_past`, and `slopes` has the
    coefficients of that regression.
    """

    n_pairs: int
    n_changes: int
    persistence: float
    slopes: Array

    @property
    def is_persistent(self) -> bool:
        least = max(tuning.PERSISTENT, tuning.PERSISTENT_Z / np.sqrt(max(self.n_pairs, 1)))
        return self.n_pairs > self.n_changes == 0 or self.persistence > least

    @property
    def crosses_over(self) -> bool:
        return self.is_persistent and self.n_changes == self.n_pairs

    @property
    def lacks_last_treatment(self) -> bool:
        """Whether it persists as if the propensity did not have the last treatment."""
        return self.is_persistent and self.persistence > tuning.UNADJUSTED

    def carried(self, chunk: Panel) -> Array:
        """The part of A - pi that the earlier treatments predict."""
        return np.tensordot(self.slopes, _past(chunk), 1)


def _past(chunk: Panel) -> Array:
    """A - pi at the last visit, and its mean over all earlier visits. Both are 0 at the first."""
    residuals, positions = chunk.treatment_residual, chunk.positions
    before = chunk.sum_before(residuals)
    last = np.roll(residuals, 1, axis=1) * (positions > 0)
    return np.array([last, before / np.maximum(positions, 1)])


def _sums(chunk: Panel) -> tuple[Array, Array]:
    chunk = chunk.take_rows(chunk.visits.is_complete)
    later, before = chunk.positions > 0, np.roll(chunk.treatment, 1, axis=1)
    changes = later & (chunk.treatment != before).any(axis=0)
    counts = np.count_nonzero([later, changes], axis=1)
    return counts, gram(np.array([*_past(chunk), chunk.treatment_residual * later]).reshape(3, -1))


def course_of(panels: Partitions[Panel]) -> Course:
    counts, squares = sum_chunks(panels, _sums)
    slopes = np.linalg.lstsq(squares[:2, :2], squares[:2, 2], rcond=1e-10)[0]
    explained = slopes @ squares[:2, 2] / max(squares[2, 2], 1e-300)
    n_pairs, n_changes = counts.tolist()
    return Course(n_pairs, n_changes, float(np.sqrt(max(explained, 0))), slopes)


def has_started(panel: Panel, resting: Array) -> Array:
    """Whether the visit before was treated."""
    return np.roll((panel.treatment != resting).any(axis=0), 1) & (panel.positions > 0)
