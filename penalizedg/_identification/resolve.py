"""Read the study from a model's data, once, and give each version of the data its rows."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._attendance.earlier import with_earlier_outcomes
from .._attendance.endings import EVENT
from .._attendance.ledger import Ledger, read_ledger
from .._attendance.rows import Wanted, course_rows, n_wanted, with_timeline, within_course
from .._attendance.table import attrition_of
from .._attendance.unmeasured import with_unmeasured
from .._attendance.visits import Followed, follow
from .._data.build import Dataset
from .._data.design import Design
from .._data.reading.frames import find_column
from .._data.reading.times import is_calendar
from .._dropout.fit_weights import with_fit_weights
from .._dropout.predictors import with_follow_up
from .._study.identification import Identification, Topic
from .._study.study import Study
from .._study.timeline import ENROLLED, INCOMPLETE, MISSED, UNPLANNED, Timeline
from .._utils.checks import Array, known
from .._utils.warnings import Findings, remark

UNPLANNED_OUTCOMES = "unplanned-outcomes"  # the remark that some treatments have no outcome planned
_MANY_TIMES = 20  # a study does not have this many dates for its subjects' only visits


class StudyRows(NamedTuple):
    """The rows that one visit's effect is fitted on, and those of a course if there are others."""

    fitted: Dataset
    course: Dataset | None


def _name(column: Any) -> str | None:
    return column if isinstance(column, str) else None


def _labels(frame: pd.DataFrame, time: Any) -> list[Any]:
    dtype = find_column(frame, time, "time").dtype
    return (
        list(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered else []
    )


def _counts(ledger: Ledger, opening: int) -> Array:
    """The subjects with rows before the `opening`, the unplanned outcomes, and all absences."""
    visits, is_first = ledger.visits, ledger.positions == 0
    is_open = (visits.number >= opening) & ~((visits.kind == ENROLLED) & visits.died)
    absences = (
        (is_first & (visits.number > opening))
        | (is_open & ((ledger.measured == MISSED) | (visits.kind == INCOMPLETE)))
        | (visits.expects_more & (ledger.is_last | (ledger.missed > 0)))
    )
    early, unplanned = is_first & (visits.number < opening), ledger.measured == UNPLANNED
    return np.count_nonzero([early, unplanned & visits.is_complete, absences], axis=1)


def study_of(
    followed: Followed,
    design: Design,
    identification: Identification,
    names: Timeline,
    unit: Any,
    labels: list[Any],
) -> Study:
    """`names` has those of the columns. `unit` and `labels` are the time's."""
    by_arm = followed.pattern.has_fixed_arms and design.treatment.kind != "dose"
    timeline = replace(
        names,
        clock=followed.clock,
        opening=followed.opening,
        n_late=int(followed.ledgers.total(_counts, followed.opening)[0]),
        attrition=attrition_of(followed.ledgers, by_arm, unit, labels),
    )
    return Study(timeline, followed.outcome, followed.pattern, identification)


def _read(
    dataset: Dataset, wider: Dataset, identification: Identification
) -> tuple[Followed, Study]:
    request, design, unit = dataset.spec.request, wider.design, dataset.source.time_unit
    ledgers = dataset.frames.map(read_ledger, wider.panels, dataset.spec, design)
    followed = follow(
        ledgers,
        wider.panels,
        design,
        is_event=request.outcome_type == EVENT,
        is_calendar=is_calendar(unit),
        fewest_starts=identification.fewest_starts,
    )
    death = None if request.death is None else _name(request.death) or "death"
    labels = []
    if unit == "visits" and request.time is not None:
        labels = max(dataset.frames.gather(_labels, request.time), key=len)
    names = Timeline(_name(request.groups), _name(request.time), death)
    return followed, study_of(followed, design, identification, names, unit, labels)


def _wanted(study: Study, blanks_are_visits: bool, has_dropout: bool) -> Wanted:
    can_pass = study.identification.covers(Topic.UNMEASURED_VISITS)
    return Wanted(
        opening=study.timeline.opening,
        unplanned=can_pass,
        # To a model of dropout, a row that only pads the frame is a visit that was missed.
        missed=can_pass and (blanks_are_visits or not has_dropout),
        enrolled=can_pass and has_dropout,
        incomplete=can_pass and study.can_end,
    )


def _some_times(ledger: Ledger) -> list[float]:
    return pd.unique(ledger.time)[: _MANY_TIMES + 1].tolist()


def _time_is_follow_up(dataset: Dataset, followed: Followed) -> bool:
    """With a row for each subject and an outcome of yes or no, it may be the time of that event."""
    design = dataset.design
    if design.time is None or design.outcome.name not in design.two_valued:
        return False
    if followed.pattern.is_kept or not followed.pattern.has_fixed_arms:
        return False
    is_duration = dataset.source.time_unit in ("numbers", "days")
    return is_duration and len(followed.ledgers.total(_some_times)) > _MANY_TIMES


def _remarks(study: Study, n_unplanned: int, is_idle: bool) -> Findings:
    """`is_idle` says that weights for dropout were asked for, and that nobody is ever absent."""
    if n_unplanned and not study.pattern.has_fixed_arms:  # else one visit's effect is the course's
        yield remark(
            UNPLANNED_OUTCOMES,
            f"No outcome was planned at the visits of {n_unplanned:,} rows. The fit gives the "
            "effect of treatment at a visit that has one. For the whole course, use "
            "compare_strategies() or treatment_rule(horizon=).",
        )
    if is_idle:
        yield remark("nobody-left", "Nobody left or missed a visit, so dropout= has nothing to do.")


def _revised(dataset: Dataset, followed: Followed, study: Study, findings: Findings) -> Design:
    design = dataset.design
    design = replace(design, resolved=study, findings=[*design.findings, *findings])
    design = with_earlier_outcomes(
        design, followed.ledgers, dataset.frames, dataset.spec.request.variables
    )
    if not _time_is_follow_up(dataset, followed):
        return design
    message = (
        f"Each subject has one row, so {known(design.time).variable!r} may be the time until the "
        "event, and it is not adjusted for. The effect is on the risk over whatever follow-up the "
        "subjects had. If it is the time of entry, put it in the formula."
    )
    return replace(
        design, time=None, findings=[*design.findings, remark("time-is-outcome", message)]
    )


def _weighted_for_dropout(rows: StudyRows) -> StudyRows:
    fitted, course = rows
    panels = fitted.panels if course is None else fitted.panels.map(within_course, course.panels)
    return StudyRows(fitted.with_panels(with_fit_weights(fitted.design, panels)), course)


def _following_up(rows: StudyRows, terms: str | None, namespace: Any) -> StudyRows:
    """With what predicts attendance, on the rows of the course."""
    visits = rows.course or rows.fitted
    written = None if terms is None else (visits, terms, namespace)
    panels, dropout = with_follow_up(visits.design, visits.panels, written)
    visits = visits.with_panels(panels, visits.design.with_study(dropout=dropout))
    if rows.course is None:
        return StudyRows(visits, None)
    return StudyRows(
        replace(rows.fitted, design=rows.fitted.design.with_study(dropout=dropout)), visits
    )


def _alike(versions: list[StudyRows]) -> list[StudyRows]:
    """Imputations share the first one's designs."""
    first = versions[0]
    return [
        StudyRows(
            replace(fitted, design=first.fitted.design),
            course and replace(course, design=known(first.course).design),
        )
        for fitted, course in versions
    ]


def read_study(
    datasets: list[Dataset], identification: Identification, namespace: Any
) -> list[StudyRows]:
    """For each version of the data. They have the same rows, so the first one shows the study."""
    wider, asked = with_unmeasured(datasets), datasets[0].spec.request.dropout
    followed, study = _read(datasets[0], wider[0], identification)
    ledgers = followed.ledgers
    _, n_unplanned, n_absences = ledgers.total(_counts, followed.opening)
    has_dropout = bool(asked and n_absences)
    wanted = _wanted(study, followed.blanks_are_visits, has_dropout)
    if not wanted.unplanned:
        n_unplanned = 0
    remarks = _remarks(study, n_unplanned, bool(asked) and not has_dropout)
    design = _revised(datasets[0], followed, study, remarks)
    has_course = ledgers.total(n_wanted, wanted) > design.n_rows
    shared = ("resolved", "earlier_outcomes", "first_outcomes", "flow")
    of_course = replace(wider[0].design, **{name: getattr(design, name) for name in shared})

    versions = []
    for dataset, whole in zip(datasets, wider, strict=True):
        fitted = dataset.with_panels(dataset.panels.map(with_timeline, ledgers), design)
        course = None
        if has_course:
            panels = whole.panels.map(course_rows, ledgers, of_course, wanted)
            course = whole.with_panels(panels, of_course)
        versions.append(StudyRows(fitted, course))
    if not has_dropout:
        return identification.prepare(versions)
    terms = asked if isinstance(asked, str) else None
    versions = _alike([_following_up(each, terms, namespace) for each in versions])
    return [_weighted_for_dropout(each) for each in identification.prepare(versions)]
