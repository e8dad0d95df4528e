"""Rows as changes since the visit before, with the terms that a change must be adjusted for."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._data.design import Design
from ..._data.formula.columns import Column
from ..._data.panel import Panel
from ..._snmm.course import has_started
from ..._study.timeline import MEASURED, MISSED
from ..._utils.checks import Array
from ..._utils.partitions import Partitions
from . import tuning
from .means import with_period_means
from .periods import Clock, gaps_before

# The codes of the added terms. The others are previous(covariate) and earlier(treatment, lag).
PERIOD, GAP, DATE, HISTORY = "period", "time_since_last_visit", "calendar_time", "visits_known"
SHARE = "period_share"  # and period_mean(column), in place of very many periods


class Added(NamedTuple):
    """An added column, and the variables that it reads."""

    column: Column
    variables: tuple[str, ...] = ()


def _term(code: str, variables: list[str], centre: float = 0.0, unit: float = 1.0) -> Added:
    return Added(Column(code, ((code, 0),), centre=centre, unit=unit), tuple(variables))


def _known_lags(panel: Panel, clock: Clock, opens_untreated: bool) -> Array:
    """How many of the treatments just before each change are known."""
    depths = clock.depths(panel)
    from_opening = clock.period(panel)[np.arange(panel.n_rows) - depths] == 0
    return np.where(opens_untreated & from_opening & (depths > 0), tuning.MOST_LAGS, depths)


def _lag_counts(panel: Panel, clock: Clock, opens_untreated: bool) -> Array:
    """The changes that have 1, 2, ... known lags, or more."""
    lags = _known_lags(panel, clock, opens_untreated)
    return np.count_nonzero(lags > np.arange(tuning.MOST_LAGS)[:, None], axis=1)


def _n_treated_at_opening(panel: Panel, clock: Clock) -> int:
    return int(np.count_nonzero(panel.treatment[:, clock.period(panel) == 0]))


@dataclass(frozen=True, eq=False)
class Changes:
    """How rows become changes, beside the columns that `terms` names in the same order.

    A row needs `depth` visits before it, and up to `n_lags` earlier treatments are adjusted for.
    The `varying` columns get their previous value. If treatment never stops, `resting` is the arm
    before it starts. `calendar` has the times' mean and spread. If the study `opens_untreated`,
    nobody was treated before it either.
    """

    design: Design
    clock: Clock
    depth: int
    n_lags: int
    varying: Array
    resting: Array | None
    calendar: tuple[float, float]
    opens_untreated: bool

    def known_lags(self, panel: Panel) -> Array:
        return _known_lags(panel, self.clock, self.opens_untreated)

    @property
    def _lagged(self) -> Iterator[tuple[int, int]]:
        """Each number of visits back, with each blip coefficient whose term it adds."""
        for lag in range(1, self.n_lags + 1):
            terms = self.design.blip if lag <= self.depth else self.design.treatment_columns
            yield from ((lag, k) for k in range(len(terms)))

    @property
    def _unknown_lags(self) -> range:
        return range(self.depth + 1, self.n_lags + 1)

    @property
    def _step(self) -> float:
        return float(np.median(self.clock.steps))

    def terms(self) -> Iterator[Added]:
        design = self.design
        for k, coding in enumerate(np.eye(self._n_indicators).tolist()):
            yield Added(Column(f"{PERIOD}[T.{k + 1}]", ((PERIOD, tuple(coding)),)))
        yield _term(GAP, [], unit=self._step)
        yield _term(DATE, [], *self.calendar)
        for k in self.varying:
            column = design.columns[k]
            yield _term(
                f"previous({column.name})", design.variables([k]), column.centre, column.unit
            )
        for lag, k in self._lagged:
            arm = design.treatment_columns[design.blip_treatments[k]]
            modifier = design.columns[design.blip[k]]
            product = f"{arm.name} * {modifier.name}" if modifier.parts else arm.name
            code = f"earlier({product}, {lag})"
            yield _term(code, design.variables([design.blip[k]]), unit=arm.unit * modifier.unit)
        yield from (_term(f"{HISTORY}({lag})", []) for lag in self._unknown_lags)
        if not self._n_indicators:
            arms = [column.name for column in design.treatment_columns]
            yield from (_term(f"{SHARE}({arm})" if k else SHARE, []) for k, arm in enumerate(arms))
            lags = (f"{arm}, {lag}" for lag in range(1, self.n_lags + 1) for arm in arms)
            names = (*arms, *design.names(self.varying), *lags)
            yield from (_term(f"period_mean({name})", []) for name in names)

    @property
    def _n_indicators(self) -> int:
        count = len(self.clock.edges)
        return count if count <= tuning.MOST_INDICATORS else 0

    def of(self, panels: Partitions[Panel]) -> Partitions[Panel]:
        changes = panels.map(self._changes).persist()
        if self._n_indicators:
            return changes
        is_dose = self.design.treatment.kind == "dose"
        first = len(self.design.columns) + 2 + len(self.varying)  # after the gap, date and previous
        is_plain = [k < len(self.design.treatment_columns) for _, k in self._lagged]
        places = np.append(self.varying, first + np.flatnonzero(is_plain))
        return with_period_means(changes, self.clock, places, is_dose)

    def _changes(self, panel: Panel) -> Panel:
        design, depths, known_lags = self.design, self.clock.depths(panel), self.known_lags(panel)

        def back(values: Array, lag: int = 1) -> Array:
            return np.roll(values, lag, axis=-1) * (depths >= lag)

        def blip_term(k: int) -> Array:
            modifier = design.columns[design.blip[k]]
            uncentred = panel.columns[design.blip[k]] + modifier.centre / modifier.unit
            return panel.treatment[design.blip_treatments[k]] * uncentred

        added = [
            self.clock.period(panel) == np.arange(self._n_indicators)[:, None],
            gaps_before(panel) * (depths > 0) / self._step,
            (panel.time - self.calendar[0]) / self.calendar[1],
            back(panel.columns[self.varying]),
            *(back(blip_term(k), lag) for lag, k in self._lagged),
            *(known_lags >= lag for lag in self._unknown_lags),
        ]
        started = False if self.resting is None else has_started(panel, self.resting)
        return replace(
            panel,
            columns=np.vstack([panel.columns, *added]),
            outcome=(panel.outcome - back(panel.outcome)) * (depths > 0),
            offset=None if panel.offset is None else panel.offset - back(panel.offset),
            measured=np.where(depths > 0, MEASURED, MISSED).astype(np.int8),
            eligible=(known_lags >= self.depth) & np.logical_not(started),
        )


def n_changes(panel: Panel) -> Array:
    return (np.diff(panel.columns) != 0) @ (1.0 * ~panel.is_last[:-1])


def plan_changes(
    design: Design, panels: Partitions[Panel], clock: Clock, times: Array, resting: Array | None
) -> Changes:
    depth, n_lags, opens_untreated = 1, 0, not panels.total(_n_treated_at_opening, clock)
    if resting is None:  # otherwise nobody who is compared has been treated before
        counts = panels.total(_lag_counts, clock, opens_untreated)
        is_required = counts[: tuning.KNOWN_LAGS] >= tuning.REQUIRED_SHARE * counts[0]
        depth = int(np.count_nonzero(is_required))
        n_lags = int(np.count_nonzero(counts >= tuning.OFFERED_SHARE * counts[0]))
    covariates = np.union1d(design.treatment_free, design.propensity)
    varying = covariates[panels.total(n_changes)[covariates] > 0]
    calendar = (float(times.mean()), float(times.std()))
    return Changes(design, clock, depth, n_lags, varying, resting, calendar, opens_untreated)
