"""Parallel trends: the same stage, on each subject's change since the visit before.

    Y[j] - Y[j - 1] = what it would have been untreated + A[j] H[j] psi

A lasting trait cancels. The change still holds the previous covariates and the waning of earlier
treatments' effects, so F and the propensity get those, and an effect for each time. Summed over a
course the changes give Y[j + l] - Y[j - 1], which is how every later question gets its target.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._data.build import Dataset
from .._data.design import Design
from .._data.formula.columns import Column
from .._data.formula.factors import Factor
from .._data.panel import Panel, sum_chunks
from .._snmm.course import changes_of, earlier_outcomes, has_started, resting_arm
from .._utils.checks import Array, known, quoted
from .._utils.linalg import gram, independent_columns
from .._utils.partitions import Partitions
from .._utils.warnings import Finding, remark
from .schedule import last_number, reaches_next, schedule_of, scheduled

PARALLEL_TRENDS = "parallel_trends"
ASSUMPTIONS = ("no_confounding", PARALLEL_TRENDS)
# The treatment's lags must outlast its effect by one visit. These many must be known, and come with
# their modifiers. Further ones would cost rows, so they enter alone, and as 0 where not known.
_KNOWN_LAGS, _LAGS = 2, 5
_MOST_TIMES, _ROWS_PER_TIME = 200, 5  # with more times or fewer rows at each, times are not shared
_LONG = 1.75  # times the usual gap: nearer two steps than lateness would bring it
_TIME = "each time"


def _check(dataset: Dataset) -> None:
    design, why = dataset.design, "assume='parallel_trends' compares each visit with the one before"
    if dataset.spec.request.time is None:
        raise ValueError(f"{why}, and gives each time its own effect, so it needs time=.")
    if not design.link.is_linear:
        raise ValueError(
            f"{why} by their difference, which removes a lasting trait only from differences in "
            "means. It cannot be used with link='log'."
        )
    if design.attendance.is_terminal:
        raise ValueError(f"{why}, and an event that ends follow-up has no change to compare.")
    if earlier := earlier_outcomes(design, dataset.panels):
        raise ValueError(
            f"{quoted(earlier)} is an earlier outcome. {why}, and adjusting for an earlier outcome "
            "brings back the bias from lasting traits. Leave it out, or drop assume=."
        )


def _depths(panel: Panel, longest: float) -> Array:
    """How many visits lead up to each row without a gap."""
    follows, rows = np.roll(reaches_next(panel, longest, True), 1), np.arange(panel.n_rows)
    return rows - np.maximum.accumulate(np.where(follows, 0, rows))


def _steps(panel: Panel) -> tuple[Array, Array]:
    return np.unique(panel.time), np.diff(panel.time)[~panel.is_last[:-1]]


def _varies(panel: Panel) -> Array:
    return (np.diff(panel.columns) != 0) @ (1.0 * ~panel.is_last[:-1])


def _deepest(panel: Panel, longest: float) -> int:
    return int(_depths(panel, longest).max(initial=0))


@dataclass(frozen=True, eq=False)
class _Changes:
    """`times` get an effect each, or else visits do. `varying` columns get their previous value.

    `lags` pairs a number of visits back with the blip coefficients whose term it adds. If treatment
    never stops, `resting` is the arm before it starts. No gap over `longest` is one step.
    """

    design: Design
    times: Array | None
    n_visits: int
    varying: Array
    lags: list[tuple[int, int]]
    depth: int
    resting: Array | None
    longest: float

    def period(self, panel: Panel) -> Array:
        if self.times is None:
            return schedule_of(panel).number
        return np.searchsorted(self.times, panel.time)

    @property
    def n_periods(self) -> int:
        return self.n_visits if self.times is None else len(self.times)

    def columns(self) -> Iterator[tuple[Column, tuple[str, ...]]]:
        """Each added column, with the variables that it reads."""
        design = self.design
        for k, coding in enumerate(np.eye(self.n_periods).tolist()):
            yield Column(f"{_TIME}[T.{k + 1}]", ((_TIME, tuple(coding)),)), ()
        yield Column("time since the last visit", (("time since the last visit", 0),)), ()
        for k in self.varying:
            name = f"previous({design.columns[k].name})"
            column = replace(design.columns[k], name=name, parts=((name, 0),), knots=())
            yield column, tuple(design.variables([k]))
        for lag, k in self.lags:
            arm, modifier = (
                design.treatment_columns[design.blip_treatments[k]],
                design.columns[design.blip[k]],
            )
            term = arm.name + f" * {modifier.name}" * bool(modifier.parts)
            name = f"previous({term}{f', {lag}' * (lag > 1)})"
            column = Column(name, ((name, 0),), unit=arm.unit * modifier.unit)
            yield column, tuple(design.variables([design.blip[k]]))

    def __call__(self, panel: Panel) -> Panel:
        design, depths = self.design, _depths(panel, self.longest)

        def back(values: Array, lag: int = 1) -> Array:
            return np.roll(values, lag, axis=-1) * (depths >= lag)

        def term(k: int) -> Array:
            modifier = design.columns[design.blip[k]]
            shifted = panel.columns[design.blip[k]] + modifier.centre / modifier.unit
            return panel.treatment[design.blip_treatments[k]] * shifted

        added = [
            self.period(panel) == np.arange(self.n_periods)[:, None],
            (panel.time - back(panel.time)) * (depths > 0) * (self.times is None),
            back(panel.columns[self.varying]),
            *(back(term(k), lag) for lag, k in self.lags),
        ]
        eligible = depths >= self.depth
        return replace(
            panel,
            columns=np.vstack([panel.columns, *added]),
            outcome=(panel.outcome - back(panel.outcome)) * (depths > 0),
            offset=None if panel.offset is None else panel.offset - back(panel.offset),
            measured=np.where(depths > 0, 1, -1).astype(np.int8),
            eligible=eligible
            if self.resting is None
            else eligible & ~has_started(panel, self.resting),
        )

    def starts(self, panel: Panel) -> Array:
        started = (panel.treatment != known(self.resting)).any(axis=0)
        return np.bincount(self.period(panel), started & panel.is_eligible, self.n_periods)

    def at_times_with_starts(self, panel: Panel, starts: Array) -> Panel:
        """A time at which nobody starts says nothing of the effect."""
        return replace(panel, eligible=panel.is_eligible & (starts > 0)[self.period(panel)])


def _plan(design: Design, panels: Partitions[Panel]) -> _Changes:
    times, gaps = map(np.concatenate, zip(*panels.gather(_steps), strict=True))
    if not len(gaps):
        raise ValueError(
            "assume='parallel_trends' compares each visit with the one before, but every subject "
            "has only one visit."
        )
    course, times = changes_of(panels), np.unique(times)
    if course.never_changes:
        raise ValueError(
            f"The treatment {design.treatment.name!r} never changes within a subject, so parallel "
            "trends has no before and after to compare. If it marks a group that was treated from "
            "some time on, make it 0 before that time."
        )
    is_shared = len(times) <= min(_MOST_TIMES, design.n_rows / _ROWS_PER_TIME)
    longest = np.inf if is_shared else _LONG * np.median(gaps)
    deepest, resting = max(panels.gather(_deepest, longest)), resting_arm(design, course, 1)
    depth = 1 if resting is not None else int(np.clip(deepest, 1, _KNOWN_LAGS))
    terms = (
        range(len(design.blip if lag <= depth else design.treatment_columns))
        for lag in range(1, _LAGS + 1)
    )
    lags = [(lag, k) for lag in range(1, min(deepest, _LAGS) + 1) for k in next(terms)]
    covariates = np.union1d(design.treatment_free, design.propensity)
    varying = covariates[panels.total(_varies)[covariates] > 0]
    n_visits = last_number(panels) + 1
    return _Changes(
        design,
        times if is_shared else None,
        n_visits,
        varying,
        lags * (resting is None),
        depth,
        resting,
        longest,
    )


def _eligible_squares(chunk: Panel) -> Array:
    return gram(np.vstack([np.ones(chunk.n_rows), chunk.columns]), 1.0 * chunk.is_eligible)


def _only(panel: Panel, places: Array) -> Panel:
    return replace(panel, columns=panel.columns[places])


def _what_was_added(design: Design) -> Finding:
    follow_up = design.attendance
    rows = "those with the visits before them that this needs"
    if follow_up.resting is not None:
        rows = (
            "those up to a start, at times when someone started, so the effect is that of starting"
        )
    return remark(
        "parallel-trends",
        f"Parallel trends: the outcome is the change in {design.outcome.name!r} since the visit "
        f"before, and visits are weighted alike. The rows used are {rows}. Added to the models: "
        f"{', '.join(follow_up.added) or 'nothing'}.",
    )


def differenced(dataset: Dataset) -> Dataset:
    """Rows are `eligible` if their history is known, and no lasting treatment has begun."""
    _check(dataset)
    design, panels = dataset.design, scheduled(dataset.panels)
    changes, count = _plan(design, panels), len(design.columns)
    panels = panels.map(changes.__call__).persist()
    if changes.resting is not None:
        panels = panels.map(changes.at_times_with_starts, panels.total(changes.starts))
    squares, offered = sum_chunks(panels, _eligible_squares), list(changes.columns())
    if not squares[0, 0]:
        raise ValueError("No change of treatment is seen between two visits in a row.")
    # What both models have already is not added again.
    present = 1 + np.intersect1d(design.treatment_free, design.propensity)
    order = np.r_[present, 1 + count + np.arange(len(offered))]
    new = np.flatnonzero(independent_columns(squares[np.ix_(order, order)])[len(present) :])
    added, places = [offered[k] for k in new], count + np.arange(len(new))
    factors = {c.codes[0]: Factor(c.codes[0], variables, is_column=False) for c, variables in added}
    is_default = dataset.spec.formulas.propensity is None
    design = replace(
        design,
        factors={**design.factors, **factors},
        levels={**design.levels, _TIME: list(range(1, changes.n_periods + 1))}
        if _TIME in factors
        else design.levels,
        outcome=replace(design.outcome, centre=0.0),
        columns=[*design.columns, *(column for column, _ in added)],
        treatment_free=np.append(design.treatment_free, places),
        propensity=np.append(design.propensity, places) if is_default else design.propensity,
        not_rowwise=[*design.not_rowwise, *factors],
        attendance=design.attendance._replace(
            differenced=True, added=tuple(factors), resting=changes.resting
        ),
    )
    design = replace(design, findings=[*design.findings, _what_was_added(design)])
    return replace(
        dataset, design=design, panels=panels.map(_only, np.r_[:count, count + new]).persist()
    )


def levels_error(question: str, instead: str) -> ValueError:
    return ValueError(
        f"{question} needs the outcome's levels, and assume='parallel_trends' fits only its "
        f"changes. Instead, {instead}."
    )
