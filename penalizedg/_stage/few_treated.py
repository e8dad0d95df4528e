"""A fit in which few units have some treatment: their influences, raised to a borrowed variance.

Every later question builds on the influences, so each has the allowance. It rests on those few
units' columns, so an average has few degrees of freedom, and errs on the wide side.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.panel import Panel, sum_chunks
from .._snmm.treatment import with_reference
from .._utils.checks import Array
from .._utils.linalg import invert
from .._utils.partitions import Partitions
from . import borrowing

_MORE_LENDERS = 2  # times the few; arms of a like size can each show their own noise as well
_NO_SIGN = 1e-3  # of the borrowed spread; a smaller influence is rounding


def _arms(panel: Panel, is_dose: bool) -> Array:
    """Whether each unit had each arm; or no dose, and any."""
    given = np.array([panel.treatment.any(axis=0)], float) if is_dose else panel.treatment
    return panel.units.subject_sums(with_reference(given) * panel.weights) > 0


def _counts(panel: Panel, is_dose: bool) -> Array:
    return np.count_nonzero(_arms(panel, is_dose), axis=1)


def _slots(panel: Panel) -> Array:
    return panel.positions if panel.timeline is None else panel.visits.number


def _n_slots(panel: Panel) -> int:
    return int(_slots(panel).max(initial=0)) + 1


def _enlarged(own: Array, variances: Array, share: Array) -> Array:
    added = share[:, None] * variances[1]
    return np.where(own < -_NO_SIGN * np.sqrt(added), -1, 1) * np.sqrt(own**2 + added)


@dataclass(frozen=True, eq=False)
class FewTreated:
    """Those with an arm that `is_rare`. `slopes` turn the scores into the `main` effects."""

    scorer: Any
    main: Array
    slopes: Array
    is_dose: bool
    is_rare: Array
    n_slots: int

    def _is_few(self, panel: Panel) -> Array:
        return self.is_rare @ _arms(panel, self.is_dose)

    def _residuals(self, chunk: Panel) -> list[Array]:
        residuals = self.scorer.equation.residuals(chunk, self.scorer.params)
        table = borrowing.by_slot(chunk, residuals, chunk.weights, _slots(chunk), self.n_slots)
        return [table[~self._is_few(chunk)]]

    def _weights(self, unit: Panel) -> Array:
        """Of the main effects, on a shock to the unit at each visit."""
        scorer, shocks = self.scorer, 1.0 * (_slots(unit) == np.arange(self.n_slots)[:, None])
        weighed = scorer.structure.weigh(unit, scorer.dependence, shocks)
        return self.slopes @ scorer.equation.instruments(unit) @ weighed.T

    def _variances(self, panel: Panel, influences: Array, table: Array) -> Array:
        """Each unit's own and its borrowed one, shaped (2, main effects, units)."""
        few = np.flatnonzero(self._is_few(panel))
        found = np.zeros((2, len(self.main), influences.shape[1]))
        weights = (self._weights(panel.take_units(np.array([k]))) for k in few)
        for k, draws in zip(few, borrowing.draws(weights, table), strict=True):
            found[:, :, k] = influences[self.main, k] ** 2, np.sum(draws**2, axis=1)
        return found

    def _raised(self, influences: Array, variances: Array, share: Array) -> Array:
        raised = influences.copy()
        raised[self.main] = _enlarged(influences[self.main], variances, share)
        return raised

    def _against(self, panel: Panel, own: Array, least: Array) -> Array:
        return np.array([own, least]) ** 2 * self._is_few(panel)

    def lifts(
        self, panels: Partitions[Panel], own: Partitions[Array], least: Partitions[Array]
    ) -> Partitions[Array]:
        """What to add to some influences, for the few's to have the variance that `least` have."""
        variances = panels.map(self._against, own, least).persist()
        share = borrowing.lacking(*variances.total(np.sum, 2))
        return own.map(_enlarged, variances, share).map(np.subtract, own)

    def raised(self, panels: Partitions[Panel], influences: Partitions[Array]) -> Partitions[Array]:
        table = np.vstack(sum_chunks(panels, self._residuals))
        variances = panels.map(self._variances, influences, table).persist()
        share = borrowing.lacking(*variances.total(np.sum, 2))
        return influences.map(self._raised, variances, share).persist()


def rare_arms(panels: Partitions[Panel], is_dose: bool) -> Array | None:
    """None unless some arm has few units, beside many others."""
    counts = panels.total(_counts, is_dose)
    is_rare = (counts > 0) & (counts <= borrowing.FEW)
    is_rare[0] &= not is_dose
    least = max(_MORE_LENDERS * counts[is_rare].sum(), borrowing.FEW + 1)
    return is_rare if is_rare.any() and counts.max() >= least else None


def few_treated(panels: Partitions[Panel], scorer: Any, bread: Array) -> FewTreated | None:
    table = scorer.equation.coefficients
    if (is_rare := rare_arms(panels, is_dose := table.design.treatment.kind == "dose")) is None:
        return None
    n_slots = max(panels.gather(_n_slots))
    return FewTreated(scorer, table.main, invert(bread)[table.main], is_dose, is_rare, n_slots)
