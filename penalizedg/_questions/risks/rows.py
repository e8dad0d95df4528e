"""The rows behind a risk: who was at risk in each visit, with what covariates and what weight."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._data.panel import Panel
from ..._utils.checks import Array
from .logit import Regressors, Trials


@dataclass(frozen=True, eq=False)
class RiskRows:
    """One panel's. The `panel` has the treatments and each row's weight.

    Attributes
    ----------
    untreated, modifiers
        F and H, each scaled to a standard deviation of 1. H may start with a constant.
    n_arms
        Over 1 if subjects keep their arms. Each arm then has its own intercept at each visit.
    ends
        Whether the event ends follow-up, so that a risk is of having it by a visit and not at it.
    survived
        How much a row without an ending counts, beside one with. It is under 1 for part of a
        period, and over 1 where it also speaks for those who skipped the visit and came back.
    goes_on
        The next row is the same subject's next visit.
    starts
        The rows whose mean is a risk.
    balance
        The factor of the weights that makes kept arms alike. The mean of the `starts` lacks it.
    weight_slopes, start_slopes, inherited
        The slopes of the log of the weights in the earlier estimates, the propensity's first; the
        same without the `balance`; and the units' influences on those estimates.
    """

    panel: Panel
    untreated: Array
    modifiers: Array
    n_visits: int
    n_arms: int
    ends: bool
    survived: Array
    goes_on: Array
    starts: Array
    balance: Array
    weight_slopes: Array
    start_slopes: Array
    inherited: Array

    def regressors(self, treatment: Array, rows: Any = slice(None)) -> Regressors:
        """[F, A H] in these rows, with this `treatment` for A."""
        given, cell = treatment[:, rows], self.panel.visits.number[rows].astype(np.intp)
        if self.n_arms > 1:
            cell = cell * self.n_arms + (np.arange(1, self.n_arms) @ given).round().astype(np.intp)
        blips = (given[:, None] * self.modifiers[:, rows]).reshape(
            len(given) * len(self.modifiers), len(cell)
        )
        values = np.vstack([self.untreated[:, rows], blips])
        return Regressors(cell, self.n_visits * self.n_arms, values)

    def trials(self, rows: Array, targets: Array, weights: Array) -> Trials:
        return Trials(rows, self.regressors(self.panel.treatment, rows), targets, weights, rows)

    def beside(self, columns: Array) -> "RiskRows":
        return replace(self, untreated=np.vstack([self.untreated, columns]))

    def modified_by(self, columns: Array) -> "RiskRows":
        return replace(self, modifiers=np.vstack([self.modifiers, columns]))

    @property
    def unit_of_rows(self) -> Array:
        units = self.panel.units
        return units.spread(np.arange(len(units.sizes)))

    def unit_sums(self, trials: Trials, residuals: Array) -> Array:
        """Each unit's sum of X times the residuals."""
        cell, n_cells, values = trials.regressors
        units = Regressors(self.unit_of_rows[trials.rows], len(self.panel.units.sizes), values[:0])
        by_cell = np.bincount(cell * units.n_cells + units.cell, residuals, n_cells * units.n_cells)
        by_column = units.by_cell(residuals) @ values.T
        return np.vstack([by_cell.reshape(n_cells, units.n_cells), by_column.T])
