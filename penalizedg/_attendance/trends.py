"""Parallel trends: the same stage, on each subject's change since the visit before.

    Y[j] - Y[j - 1] = what it would have been untreated + A[j] H[j] psi

A lasting trait cancels. The change still holds the previous covariates and the waning of earlier
treatments' effects, so F and the propensity get those, and an effect for each period. Summed over a
course the changes give Y[j + l] - Y[j - 1], which is how every later question gets its target.

Every row stays in the panel. It is `measured` if it has a change that a course may run through, and
`eligible` if that change is compared with others to estimate the blip.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.build import Dataset
from .._data.design import Design
from .._data.formula.columns import Column
from .._data.formula.factors import Factor
from .._data.panel import Panel, sum_chunks
from .._data.reading.flow import Flow
from .._snmm.course import earlier_outcomes, has_started
from .._snmm.treatment import with_reference
from .._utils.checks import Array, quoted
from .._utils.linalg import gram, independent_columns
from .._utils.partitions import Partitions
from .._utils.warnings import Finding, InputWarning, remark, warning
from .schedule import reaches_next, schedule_of, scheduled

PARALLEL_TRENDS = "parallel_trends"
ASSUMPTIONS = ("no_confounding", PARALLEL_TRENDS)
# The codes of the added terms. The others are previous(covariate) and earlier(treatment, lag).
PERIOD, GAP, DATE, HISTORY = "period", "time_since_last_visit", "calendar_time", "visits_known"

# The treatment's lags must outlast its effect by one visit. The first of these numbers must be
# known, and come with their modifiers. Requiring more would cost rows, so those up to the second
# enter alone, and as 0 where they are not known.
_KNOWN_LAGS, _LAGS = 2, 5
# A lag is required if this share of the changes has it, as half do in three visits, and it is
# offered if the second share does.
_OFTEN, _SOMETIMES = 1 / 3, 0.05
_MOST_PERIODS = 200  # each is a column; beyond that, neighbouring visits share one
_ROWS_PER_TIME = 20  # with fewer, and under half of the subjects, times are each subject's dates
_LONG = 1.75  # times the usual gap: nearer two steps than lateness would bring it
_SELDOM = 0.1  # of the changes, and of the treated visits: with fewer stops, starts are the subject
_WHY = "assume='parallel_trends' compares each visit with the one before"


def levels_error(question: str, instead: str) -> ValueError:
    return ValueError(
        f"{question} needs the outcome's levels, and assume='parallel_trends' fits only its "
        f"changes. Instead, {instead}."
    )


def _check(dataset: Dataset) -> None:
    design, panels = dataset.design, dataset.panels
    if dataset.spec.request.time is None:
        raise ValueError(f"{_WHY}, and gives each time its own effect, so it needs time=.")
    if not design.link.is_linear:
        raise ValueError(
            f"{_WHY} by their difference, which removes a lasting trait only from differences in "
            "means. It cannot be used with link='log'."
        )
    if design.attendance.is_terminal:
        raise ValueError(f"{_WHY}, and an event that ends follow-up has no change to compare.")
    if earlier := earlier_outcomes(design, panels, with_baseline=True):
        raise ValueError(
            f"{quoted(earlier)} is an earlier outcome. {_WHY}, and adjusting for an earlier "
            "outcome brings back the bias from lasting traits. Leave it out, or drop assume=."
        )


@dataclass(frozen=True, eq=False)
class _Clock:
    """A period starts at each of the `edges`: times if subjects share them, else visits' numbers.

    `steps` has the usual gap that ends in each period.
    """

    edges: Array
    is_shared: bool
    steps: Array

    def period(self, panel: Panel) -> Array:
        when = panel.time if self.is_shared else schedule_of(panel).number
        return np.searchsorted(self.edges, when, "right") - 1

    def depths(self, panel: Panel) -> Array:
        """How many visits lead up to each row without a gap."""
        follows = _follows(panel) & (_gaps(panel) <= _LONG * self.steps[self.period(panel)])
        rows = np.arange(panel.n_rows)
        return rows - np.maximum.accumulate(np.where(follows, 0, rows))

    def depth_counts(self, panel: Panel) -> Array:
        """The rows that have 1, 2, ... such visits, or more."""
        return np.count_nonzero(self.depths(panel) > np.arange(_LAGS)[:, None], axis=1)


def _follows(panel: Panel) -> Array:
    return np.roll(reaches_next(panel, max_gap=None, by_schedule=True), 1)


def _gaps(panel: Panel) -> Array:
    return panel.time - np.roll(panel.time, 1)


def _timing(panel: Panel) -> Array:
    gaps = np.where(_follows(panel), _gaps(panel), np.nan)
    return np.array([panel.time, schedule_of(panel).number, gaps])


def _read_clock(panels: Partitions[Panel]) -> tuple[_Clock, Array]:
    """Also returns every row's time."""
    times, numbers, gaps = np.hstack(panels.gather(_timing))
    if np.isnan(gaps).all():
        raise ValueError(
            f"{_WHY}, but every subject has only one visit, or no two in a row. Is groups= the "
            "subject, and is time= the visit?"
        )
    n_times, n_subjects = len(np.unique(times)), np.count_nonzero(numbers == 0)
    is_shared = bool(len(times) / n_times >= min(_ROWS_PER_TIME, n_subjects / 2))
    # Many dates of entry, each with a few visits, are better told by the visits' numbers.
    is_shared &= n_times <= max(_MOST_PERIODS, 2 * numbers.max())
    when = times if is_shared else numbers
    edges = np.unique(when)
    edges = edges[:: -(-len(edges) // _MOST_PERIODS)]
    steps = pd.Series(gaps).groupby(np.searchsorted(edges, when, "right")).median()
    return _Clock(edges, is_shared, steps.fillna(np.nanmedian(gaps)).to_numpy()), times


def _departures(panel: Panel, is_dose: bool) -> Array:
    """How often the treatment changes from each arm, and how often it could. A dose is one arm."""
    arms = np.ones((1, panel.n_rows)) if is_dose else with_reference(panel.treatment)
    followed = (arms * ~panel.is_last)[:, :-1]
    return np.array([followed @ np.diff(panel.treatment).any(axis=0), followed.sum(axis=1)])


def _resting_arm(design: Design, departures: Array) -> Array | None:
    """The columns of the only arm that anyone leaves, if there is one."""
    if not departures.any():
        raise ValueError(
            f"The treatment {design.treatment.name!r} never changes within a subject, so parallel "
            "trends has no before and after to compare. If it marks a group that was treated from "
            "some time on, make it 0 before that time."
        )
    if design.treatment.kind == "dose" or np.count_nonzero(departures) > 1:
        return None
    return 1.0 * (departures[1:, None] > 0)


class _Term(NamedTuple):
    """An added column, and the variables that it reads."""

    column: Column
    variables: tuple[str, ...] = ()


def _term(code: str, variables: list[str], centre: float = 0.0, unit: float = 1.0) -> _Term:
    return _Term(Column(code, ((code, 0),), centre=centre, unit=unit), tuple(variables))


@dataclass(frozen=True, eq=False)
class _Changes:
    """How rows become changes, beside the columns that `terms` names in the same order.

    A row needs `depth` visits before it, and up to `n_lags` earlier treatments are adjusted for.
    The `varying` columns get their previous value. If treatment never stops, `resting` is the arm
    before it starts. `calendar` has the times' mean and spread.
    """

    design: Design
    clock: _Clock
    depth: int
    n_lags: int
    varying: Array
    resting: Array | None
    calendar: tuple[float, float]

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

    def terms(self) -> Iterator[_Term]:
        design = self.design
        for k, coding in enumerate(np.eye(len(self.clock.edges)).tolist()):
            yield _Term(Column(f"{PERIOD}[T.{k + 1}]", ((PERIOD, tuple(coding)),)))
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
            code = f"earlier({arm.name}{f' * {modifier.name}' * bool(modifier.parts)}, {lag})"
            yield _term(code, design.variables([design.blip[k]]), unit=arm.unit * modifier.unit)
        yield from (_term(f"{HISTORY}({lag})", []) for lag in self._unknown_lags)

    def of(self, panel: Panel) -> Panel:
        design, depths = self.design, self.clock.depths(panel)

        def back(values: Array, lag: int = 1) -> Array:
            return np.roll(values, lag, axis=-1) * (depths >= lag)

        def blip_term(k: int) -> Array:
            modifier = design.columns[design.blip[k]]
            uncentred = panel.columns[design.blip[k]] + modifier.centre / modifier.unit
            return panel.treatment[design.blip_treatments[k]] * uncentred

        added = [
            self.clock.period(panel) == np.arange(len(self.clock.edges))[:, None],
            _gaps(panel) * (depths > 0) / self._step,
            (panel.time - self.calendar[0]) / self.calendar[1],
            back(panel.columns[self.varying]),
            *(back(blip_term(k), lag) for lag, k in self._lagged),
            *(depths >= lag for lag in self._unknown_lags),
        ]
        started = False if self.resting is None else has_started(panel, self.resting)
        return replace(
            panel,
            columns=np.vstack([panel.columns, *added]),
            outcome=(panel.outcome - back(panel.outcome)) * (depths > 0),
            offset=None if panel.offset is None else panel.offset - back(panel.offset),
            measured=np.where(depths > 0, 1, -1).astype(np.int8),
            eligible=(depths >= self.depth) & np.logical_not(started),
        )


def _n_changes(panel: Panel) -> Array:
    return (np.diff(panel.columns) != 0) @ (1.0 * ~panel.is_last[:-1])


def _plan(design: Design, panels: Partitions[Panel], departures: Array) -> _Changes:
    clock, times = _read_clock(panels)
    resting, depth, n_lags = _resting_arm(design, departures), 1, 0
    if resting is None:  # otherwise nobody who is compared has been treated before
        counts = panels.total(clock.depth_counts)
        depth = int(np.count_nonzero(counts[:_KNOWN_LAGS] >= _OFTEN * counts[0]))
        n_lags = int(np.count_nonzero(counts >= _SOMETIMES * counts[0]))
    covariates = np.union1d(design.treatment_free, design.propensity)
    varying = covariates[panels.total(_n_changes)[covariates] > 0]
    calendar = (float(times.mean()), float(times.std()))
    return _Changes(design, clock, depth, n_lags, varying, resting, calendar)


def _treatment_ranges(panel: Panel, clock: _Clock) -> Array:
    """In each period's eligible rows, the most of each treatment column and of its negative."""
    rows, signed = panel.is_eligible, np.vstack([panel.treatment, -panel.treatment])
    most = np.full((len(clock.edges), len(signed)), -np.inf)
    np.maximum.at(most, clock.period(panel)[rows], signed[:, rows].T)
    return most


def _in_periods(panel: Panel, clock: _Clock, compared: Array, passable: Array) -> Panel:
    period = clock.period(panel)
    measured = np.where(panel.is_measured & passable[period], 1, -1).astype(np.int8)
    return replace(panel, eligible=panel.is_eligible & compared[period], measured=measured)


def _where_compared(changes: _Changes, panels: Partitions[Panel]) -> Partitions[Panel]:
    """A period in which all have the same treatment says nothing of its effect.

    A course may run through it only if it leaves no effect to take off or to add: before any
    comparison, or when nobody starts a treatment that never stops. So an event study ends where the
    last of the untreated start.
    """
    most, negated = np.hsplit(np.max(panels.gather(_treatment_ranges, changes.clock), axis=0), 2)
    compared = (most > -negated).any(axis=1)
    if not compared.any():
        raise ValueError(
            f"{_WHY}, but at no time do those who were seen at the {changes.depth} visit(s) before "
            f"differ in {changes.design.treatment.name!r}. If all start together, the effect "
            "cannot be told from that of the time."
        )
    passable = compared | (np.cumsum(compared) == 0)
    if changes.resting is not None:
        passable |= (most == changes.resting.T).all(axis=1)
    return panels.map(_in_periods, changes.clock, compared, passable)


def _stays(panel: Panel, changes: _Changes) -> tuple[Array, Array]:
    """The rows and the subjects at first, and after each reason for leaving rows out."""
    has_history = changes.clock.depths(panel) >= changes.depth
    started = False if changes.resting is None else has_started(panel, changes.resting)
    rows = [np.ones(panel.n_rows), has_history, has_history > started, panel.is_eligible]
    kept = np.array(rows, dtype=float)
    return np.count_nonzero(kept, axis=1), np.count_nonzero(panel.subject_sums(kept), axis=1)


def _flow(changes: _Changes, panels: Partitions[Panel]) -> Flow:
    flow, visits = changes.design.flow or Flow(), ("the visit", "the two visits")[changes.depth - 1]
    steps = (f"without {visits} before", "already started", "at a time with no comparison")
    lost = -np.diff(panels.total(_stays, changes)).T
    return Flow(flow.lost | dict(zip(steps, map(tuple, lost.tolist()), strict=True)), flow.missing)


def _findings(changes: _Changes, departures: Array, chances: Array) -> Iterator[Finding]:
    treatment = changes.design.treatment
    if changes.resting is not None:
        yield remark(
            "never-stops",
            "The treatment never stops, so each effect is that of starting it and staying on it. "
            "Those who start are compared with those who have not yet started; "
            "sustained_effects() follows them over the next visits.",
        )
    if treatment.kind == "dose":
        return
    usual = int(departures.argmax())
    if changes.resting is not None and usual:
        yield remark(
            "starts-from-another-arm",
            f"Subjects start from {treatment.labels[usual]}, which is not the reference. For the "
            "effect among those who start, which is what parallel trends identify, make it the "
            f"reference: C({treatment.name}, Treatment({treatment.levels[usual]!r})).",
        )
    stops, could_stop = (np.delete(each, usual).sum() for each in (departures, chances))
    if 0 < stops < _SELDOM * min(departures.sum(), could_stop):
        yield warning(
            InputWarning,
            "seldom-stops",
            f"The treatment seldom stops or switches ({stops:,.0f} of its {departures.sum():,.0f} "
            "changes). The effects are then those of one visit's treatment, and for those who go "
            "on with it they rest on the few who do not. For the effect of starting, and an event "
            "study, code each subject as treated from their start on.",
        )


def _eligible_squares(chunk: Panel) -> Array:
    return gram(np.vstack([np.ones(chunk.n_rows), chunk.columns]), 1.0 * chunk.is_eligible)


def _needed(design: Design, panels: Partitions[Panel]) -> Array:
    """Which of the added columns neither the two models nor each other span already."""
    squares = sum_chunks(panels, _eligible_squares)
    present = 1 + np.intersect1d(design.treatment_free, design.propensity)
    order = np.r_[present, 1 + len(design.columns) : len(squares)]
    return np.flatnonzero(independent_columns(squares[np.ix_(order, order)])[len(present) :])


def _with_terms(changes: _Changes, added: list[_Term], fits_propensity: bool) -> Design:
    design = changes.design
    places = len(design.columns) + np.arange(len(added))
    factors = {c.codes[0]: Factor(c.codes[0], variables, is_column=False) for c, variables in added}
    periods = {PERIOD: list(range(1, len(changes.clock.edges) + 1))} if PERIOD in factors else {}
    follow_up = design.attendance._replace(
        differenced=True, added=tuple(factors), resting=changes.resting
    )
    return replace(
        design,
        factors=design.factors | factors,
        levels=design.levels | periods,
        outcome=replace(design.outcome, centre=0.0),
        columns=[*design.columns, *(term.column for term in added)],
        treatment_free=np.append(design.treatment_free, places),
        propensity=np.append(design.propensity, places) if fits_propensity else design.propensity,
        not_rowwise=[*design.not_rowwise, *factors],
        attendance=follow_up,
    )


def _only(panel: Panel, places: Array) -> Panel:
    return replace(panel, columns=panel.columns[places])


def differenced(datasets: list[Dataset]) -> list[Dataset]:
    """Each version of the data as changes, all with the design that the first one calls for."""
    _check(first := datasets[0])
    written, versions = first.design, [scheduled(each.panels) for each in datasets]
    departures, chances = versions[0].total(_departures, written.treatment.kind == "dose")
    changes = _plan(written, versions[0], departures)
    versions = [_where_compared(changes, each.map(changes.of).persist()) for each in versions]
    needed, offered = _needed(written, versions[0]), list(changes.terms())
    is_default = first.spec.formulas.propensity is None
    design = replace(
        _with_terms(changes, [offered[k] for k in needed], fits_propensity=is_default),
        flow=_flow(changes, versions[0]),
        findings=[*written.findings, *_findings(changes, departures, chances)],
    )
    places = np.r_[: len(written.columns), len(written.columns) + needed]
    return [
        replace(dataset, design=design, panels=panels.map(_only, places).persist())
        for dataset, panels in zip(datasets, versions, strict=True)
    ]
