"""Read the study from rows that were saved before format 5, as today's code would from those rows.

Any weights stay as they were saved, so the fit's own numbers do too.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from .._attendance.earlier import with_earlier_outcomes
from .._attendance.endings import Statuses, count_after_events
from .._attendance.ledger import ledger_of
from .._attendance.rows import with_timeline
from .._attendance.schedule import read_schedule, visits_due
from .._attendance.visits import follow
from .._data.design import Design
from .._data.formula.factors import bare_column
from .._data.panel import Panel
from .._data.reading.times import is_calendar
from .._dropout.fit_weights import with_given_weights
from .._dropout.predictors import as_follow_up
from .._identification.no_confounding import NoConfounding
from .._identification.resolve import study_of
from .._study.outcome import AfterEvents
from .._study.pattern import DoseStartsOnce, Switching
from .._study.timeline import Visits
from .._utils.checks import Array
from .._utils.partitions import Partitions
from . import variables


@dataclass(frozen=True, eq=False, kw_only=True)
class OldPanel(Panel):
    """`turns` rise by 1 only if no row was dropped between two. The others were fields then."""

    turns: Array | None
    died: Array | None
    predictors: Array | None

    def plain(self) -> Panel:
        return Panel(**{each.name: getattr(self, each.name) for each in fields(Panel)})


def _decoded(design: Design, panel: Panel) -> Iterable[tuple[str, Any]]:
    for code in design.factors:
        places = np.flatnonzero([c.codes == (code,) and not c.knots for c in design.columns])
        if len(places) and (bare := bare_column(code)):
            raw = design.raw_columns(panel.columns, places)
            if code in design.levels:
                coding = np.array([design.columns[k].parts[0][1] for k in places])
                nearest = np.abs(raw[:, :, None] - coding[:, None]).sum(axis=0).argmin(axis=1)
                yield bare[0], pd.Categorical.from_codes(nearest, design.levels[code])
            else:
                yield bare[0], raw[0]


def _is_event(design: Design, panel: Panel) -> bool:
    """Formats before 4 do not say. No row may follow the event, as none can be left out now."""
    values = design.raw_outcome(panel.outcome).round(9)
    subjects = panel.spread(np.arange(len(panel.sizes)))
    if design.study.outcome.ends_follow_up:
        return True
    if design.study.identification.fits_changes or panel.measured is not None:
        return False
    if not np.isin(values, [0, 1]).all() or values[~panel.is_last].any():
        return False
    rows = Statuses(values, subjects, 1.0 * panel.positions, np.ones(panel.n_rows, dtype=bool))
    return AfterEvents(*count_after_events(rows, 0, panel.sizes.max()).tolist()).ends_follow_up


def _timeline(old: OldPanel, turns: Array, design: Design, is_event: bool) -> Visits:
    slots, number, *_ = read_schedule(old, turns, is_calendar=False)
    timeline = Visits.numbered(number, visits_due(old, slots, number))
    failed = np.isclose(design.raw_outcome(old.outcome), 1) & old.is_measured & is_event
    return timeline._replace(died=timeline.died if old.died is None else old.died, failed=failed)


def _with_follow_up(panel: Panel, old: OldPanel, design: Design) -> Panel:
    if old.predictors is None:
        return panel
    visits = with_given_weights(panel)
    if design.study.identification.fits_changes:  # `measured` then tells of the change
        visits = replace(visits, measured=None)
    return replace(panel, follow_up=as_follow_up(visits, old.predictors))


def _with_variables(rows: dict[str, Any], design: Design) -> dict[str, Any]:
    """A file of format 1 has only the variables that its panel still shows."""
    if rows.get("variables") is not None:
        return rows
    shown = {name: pd.Index(values) for name, values in _decoded(design, rows["panel"])}
    return {**rows, "variables": shown}


def upgraded(design: Design, rows: dict[str, Any]) -> tuple[Design, dict[str, Any]]:
    """A model's design with its study, and its rows with their timelines."""
    rows = _with_variables(rows, design)
    course, of_course = rows.get("whole", rows), rows.get("whole_design", design)
    old: OldPanel = course["panel"]
    turns = np.arange(old.n_rows) if old.turns is None else old.turns
    is_event = _is_event(of_course, old)
    panel = replace(old.plain(), timeline=_timeline(old, turns, of_course, is_event))
    source = variables.restored(course["index"], panel, course["variables"])

    identification = design.study.identification
    if identification == NoConfounding():
        identification = NoConfounding(is_randomised=rows["settings"].known_scores)
    has_outcome = old.is_measured | identification.fits_changes
    outcome, dies = np.where(has_outcome, old.outcome, np.nan), old.in_any(panel.visits.died)
    followed = follow(
        Partitions([ledger_of(panel, outcome=outcome, turns=turns, dies=dies)]),
        Partitions([panel]),
        of_course,
        is_event=is_event,
        is_calendar=is_calendar(source.time_unit),
        in_periods=False,
        fewest_starts=identification.fewest_starts,
    )
    if isinstance(followed.pattern, DoseStartsOnce) and identification.fits_changes:
        # Its rows were compared after their starts too.
        followed = followed._replace(pattern=Switching(followed.pattern.name))
    names, unit = design.study.timeline, source.time_unit
    study = study_of(followed, of_course, identification, names, unit, labels=[])
    timeline = replace(study.timeline, n_late=names.n_late)
    design = replace(
        design, resolved=replace(study, timeline=timeline, dropout=design.study.dropout)
    )
    sources = {name: name for name in source.names}
    design = with_earlier_outcomes(design, followed.ledgers, source.frames, sources)

    fitted = with_timeline(rows["panel"].plain(), panel)
    rows = {**rows, "panel": _with_follow_up(fitted, rows["panel"], design)}
    if "whole" in rows:
        rows["whole"] = {**course, "panel": _with_follow_up(panel, old, design)}
        rows["whole_design"] = with_study_of(design, of_course)
    return design, rows


def with_study_of(read: Design, other: Design) -> Design:
    names = ("resolved", "earlier_outcomes", "first_outcomes")
    return replace(other, **{name: getattr(read, name) for name in names})
