"""Every row that the caller gave, in order, with what it shows whether or not it can be fitted."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.build import Specification
from .._data.design import Design
from .._data.formula.columns import Column
from .._data.formula.factors import evaluate
from .._data.panel import Panel
from .._data.reading.cleaning import as_numbers, complete_rows, is_absent
from .._data.reading.frames import find_column
from .._data.reading.rows import inside_subset, rows_with, sort_rows, visit_numbers
from .._data.reading.times import as_times
from .._study import tuning
from .._utils.checks import Array
from .endings import (
    EVENT,
    counted_rows,
    death_flags,
    early_death_error,
    has_no_weight,
    rows_in_study,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Ledger(Panel):
    """A panel without columns. Its outcome, treatment and time are NaN where they are not known.

    Attributes
    ----------
    places
        Each row's place in the panel of the complete rows, or -1.
    turns
        Numbers that rise by 1 from a row to its subject's next.
    is_counted
        False outside the subset, after an ending, and where weights of 0 end a subject's part.
    is_recorded
        The row has an outcome or a treatment, so its visit took place.
    dies
        The row's subject died.
    """

    places: Array
    turns: Array
    is_counted: Array
    is_recorded: Array
    dies: Array

    @property
    def has_outcome(self) -> Array:
        return self.is_counted & ~np.isnan(self.outcome)

    @property
    def is_complete(self) -> Array:
        """The rows that have the treatment and every covariate."""
        return self.is_counted & (self.places >= 0)


def ledger_of(panel: Panel, **facts: Array) -> Ledger:
    """That of data from which no row was left out, but for any `facts` that say otherwise."""
    everything, places = np.ones(panel.n_rows, dtype=bool), np.arange(panel.n_rows)
    fields: dict[str, Any] = {
        "columns": panel.columns[:0],
        "places": places,
        "turns": places,
        "is_counted": everything,
        "is_recorded": everything,
        "dies": ~everything,
    }
    shared = ("outcome", "treatment", "time", "weights", "starts", "subjects", "source_rows")
    fields |= {name: getattr(panel, name) for name in (*shared, "clusters")}
    fields |= facts
    return Ledger(**fields)


def _coded(
    frame: pd.DataFrame, rows: Array, spec: Specification, design: Design, columns: list[Column]
) -> Array:
    """These stored `columns` in some rows that are not complete, or NaN."""
    factors = [design.factors[c] for c in dict.fromkeys(c for each in columns for c in each.codes)]
    names = dict.fromkeys(name for factor in factors for name in factor.variables)
    variables = {v: find_column(frame, spec.request.variables[v], v).take(rows) for v in names}
    result = np.full((len(columns), len(rows)), np.nan)
    with suppress(ValueError):  # a row that was left out may hold anything
        known, variables = complete_rows(variables, len(rows), design.flags)
        if known.any():
            values = {f.code: design.conform(f.code, evaluate(f, variables)) for f in factors}
            result[:, known] = [column.stored(values) for column in columns]
    return result


def _numbers(frame: pd.DataFrame, role: str, source: Any, counted: Array) -> Array:
    """The time or the weights, or NaN. Rows that do not count may hold anything."""
    column, values = find_column(frame, source, role), np.full(len(frame), np.nan)
    known, read = ~is_absent(column), as_times if role == "time" else as_numbers
    for rows in (known & counted, known & ~counted):
        with suppress(ValueError):
            values[rows] = read(column[rows])
    return values


def _order(frame: pd.DataFrame, spec: Specification, turns: Array) -> tuple[Array, Panel]:
    """The rows that have a subject, and a panel with no more than their subjects and clusters."""
    ids = find_column(frame, spec.request.groups, "groups")
    rows = np.flatnonzero(~is_absent(ids, True))
    order, starts, subjects = sort_rows(ids.take(rows).to_numpy(), turns[rows])
    rows, nothing = rows[order], np.empty((0, len(rows)))
    panel = Panel(nothing, rows, nothing, rows, rows, starts, subjects, rows)
    if spec.request.cluster is None or not len(rows):
        return rows, panel
    clusters = pd.factorize(find_column(frame, spec.request.cluster, "cluster"), sort=False)[0]
    of_subjects = np.maximum.reduceat(clusters[rows], starts[:-1])
    of_subjects = np.where(of_subjects < 0, -1, pd.factorize(of_subjects)[0])
    who = np.argsort(of_subjects, kind="stable")[np.count_nonzero(of_subjects < 0) :]
    panel = replace(panel, clusters=panel.spread(of_subjects)).take_subjects(who)
    return panel.source_rows, panel


def read_ledger(
    frame: pd.DataFrame, complete: Panel, spec: Specification, design: Design
) -> Ledger:
    """`complete` has the frame's rows that lack nothing, or only the outcome, under `design`."""
    request = spec.request
    has_outcome = rows_with(frame, request, spec.outcome_variables)
    if complete.n_rows == len(frame) and request.death is None and has_outcome.all():
        return ledger_of(complete)
    subjects = pd.factorize(find_column(frame, request.groups, "groups"))[0]
    times = None if request.time is None else find_column(frame, request.time, "time")
    turns = visit_numbers(subjects, times)
    counted, places = _counted(frame, spec, subjects, turns), np.full(len(frame), -1)
    places[complete.source_rows] = np.arange(complete.n_rows)
    others = np.flatnonzero(counted & (places < 0))
    values = np.full((1 + len(complete.treatment), len(frame)), np.nan)
    values[:, complete.source_rows] = np.vstack([complete.outcome, complete.treatment])
    values[:1, others] = _coded(frame, others, spec, design, [design.outcome])
    values[1:, others] = _coded(frame, others, spec, design, design.treatment_columns)
    values[0, ~has_outcome] = np.nan

    time = (
        np.full(len(frame), np.nan)
        if times is None
        else _numbers(frame, "time", request.time, counted)
    )
    if times is not None:
        time[complete.source_rows] = complete.time
    is_event = np.isclose(design.raw_outcome(values[0]), 1) & (request.outcome_type == EVENT)
    died = death_flags(frame, request.death) & inside_subset(frame, request)
    is_undated = np.isnan(time) & counted & (times is not None)
    is_undated_event = is_undated & (is_event | (died & has_outcome))
    if request.outcome_type == EVENT:
        _check_dated(is_undated & has_outcome & ~is_undated_event, counted, request.time)
    rows, panel = _order(frame, spec, np.where(is_undated_event, 2 * len(frame) + 1, turns))
    if times is None:
        time[rows] = panel.sum_before(1 * (panel.latest(counted[rows]) >= 0))
        time[rows[panel.latest(counted[rows]) < 0]] = np.nan
    has_treatment = rows_with(frame, request, design.factors[design.treatment.code].variables)
    ledger = ledger_of(
        panel,
        outcome=values[0, rows],
        treatment=values[1:, rows],
        time=time[rows],
        weights=_weights(frame, spec, complete, counted, panel),
        places=places[rows],
        turns=turns[rows],
        is_counted=counted[rows],
        is_recorded=(has_outcome | has_treatment)[rows],
    )
    ledger = _with_deaths(
        ledger,
        died[rows],
        is_event[rows],
        undated=np.isnan(time[rows]),
    )
    if request.outcome_type == EVENT:
        ledger = _without_late_deaths(ledger, died[rows], complete)
    return _dated(ledger, is_undated_event[rows], complete)


def _counted(frame: pd.DataFrame, spec: Specification, subjects: Array, turns: Array) -> Array:
    """Rows of weight 0 are still visits if subjects go on after them, and may hold an ending."""
    counted = counted_rows(frame, spec)
    is_idle = has_no_weight(frame, spec) & rows_in_study(frame, spec)
    if not is_idle.any():
        return counted
    last = np.full(len(frame) + 1, -1)
    np.maximum.at(last, subjects[counted], turns[counted])
    if np.mean((turns < last[subjects])[is_idle]) < tuning.RESUMES:
        return counted
    return counted | is_idle


def _check_dated(is_undated: Array, counted: Array, time: Any) -> None:
    if (count := np.count_nonzero(is_undated)) > tuning.MOST_UNDATED * np.count_nonzero(counted):
        name = repr(time) if isinstance(time, str) else "The time"
        raise ValueError(
            f"{name} is missing in {count:,} rows that have no event. Without them, subjects would "
            "seem to have had their events sooner. Fill it in, or leave time= out if each "
            "subject's rows are in order."
        )


def _usual_step(complete: Panel) -> float:
    return float(np.median(np.diff(complete.time)[~complete.is_last[:-1]]))


def _without_late_deaths(ledger: Ledger, died: Array, complete: Panel) -> Ledger:
    """One who died over a visit after they were last seen was lost first."""
    if not died.any() or not complete.positions.any():
        return ledger
    latest = ledger.latest(ledger.is_recorded & ledger.is_counted)
    wait = ledger.time - ledger.time[latest]
    is_late = died & (latest >= 0) & (wait > tuning.LONG_GAP * _usual_step(complete))
    return replace(ledger, dies=ledger.dies & ~ledger.in_any(is_late))


def _weights(
    frame: pd.DataFrame, spec: Specification, complete: Panel, counted: Array, panel: Panel
) -> Array:
    """On the scale of the `complete` rows'. One that is missing is the subject's last, or 1."""
    if spec.request.weights is None or not complete.n_rows:
        return np.ones(panel.n_rows)
    weights = _numbers(frame, "weights", spec.request.weights, counted)
    given = weights[complete.source_rows[0]]
    weights *= complete.weights[0] / given if given > 0 else np.nan
    weights[complete.source_rows] = complete.weights
    latest = panel.latest(weights[panel.source_rows] > 0)
    return np.where(latest < 0, 1.0, weights[panel.source_rows][latest])


def _dated(ledger: Ledger, is_undated_event: Array, complete: Panel) -> Ledger:
    """An ending without a time came at the next visit. Of rows at one time, one counts."""
    if is_undated_event.any() and complete.positions.any():
        step = _usual_step(complete)
        latest = ledger.latest(~np.isnan(ledger.time))
        guess = np.where(latest < 0, complete.time.min(), ledger.time[latest] + step)
        turns = np.where(is_undated_event, np.roll(ledger.turns, 1) + 1, ledger.turns)
        ledger = replace(ledger, time=np.where(is_undated_event, guess, ledger.time), turns=turns)
    ledger = ledger.take_rows(~np.isnan(ledger.time))
    is_new = (ledger.positions == 0) | (ledger.time != np.roll(ledger.time, 1))
    if is_new.all():
        return ledger
    worth = 2 * ledger.is_complete + ledger.has_outcome
    best = np.lexsort((-worth, np.cumsum(is_new)))[is_new]
    return ledger.take_rows(np.isin(np.arange(ledger.n_rows), best))


def _with_deaths(ledger: Ledger, flags: Array, is_event: Array, undated: Array) -> Ledger:
    """Rows after a death may only be blank. One after the event is no competing death."""
    is_after = ledger.sum_before(1 * (flags & ~undated)) > 0
    if (is_early := is_after & ledger.has_outcome & ledger.is_complete).any():
        raise early_death_error(ledger.spread(ledger.subjects)[is_early])
    is_counted = ledger.is_counted & ~is_after
    dies = ledger.in_any(flags & (ledger.sum_before(1 * is_event) == 0))
    return replace(ledger, is_counted=is_counted, dies=dies)
