"""Read the study from a model's data, once, and give each version of the data its rows."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._attendance.earlier import with_earlier_outcomes
from .._attendance.endings import EVENT
from .._attendance.follow_up_times import refuse_follow_up_times
from .._attendance.ledger import Ledger, read_ledger
from .._attendance.predicting import gaps_follow_the_outcome
from .._attendance.rows import Wanted, course_rows, n_wanted, with_timeline
from .._attendance.spells import are_spells
from .._attendance.table import attrition_of
from .._attendance.unmeasured import with_unmeasured
from .._attendance.visits import Followed, follow
from .._data.build import Dataset
from .._data.design import Design
from .._data.reading.frames import find_column
from .._data.reading.times import is_calendar
from .._dropout.rows import StudyRows, following_up, reasons_in, weighted, weighted_unasked
from .._study import tuning
from .._study.identification import Identification, Topic
from .._study.outcome import Final
from .._study.study import Study
from .._study.timeline import ENROLLED, INCOMPLETE, MISSED, UNPLANNED, Timeline
from .._utils.checks import Array, quoted
from .._utils.errors import EstimationError
from .._utils.warnings import AttritionWarning, Finding, Findings, remark, warning

UNPLANNED_OUTCOMES = "unplanned-outcomes"  # the remark that some treatments have no outcome planned
SELECTIVE_GAPS = "selective-gaps"  # and that dropping the rows with a gap may matter


def _name(column: Any) -> str | None:
    return column if isinstance(column, str) else None


def _labels(frame: pd.DataFrame, time: Any) -> list[Any]:
    dtype = find_column(frame, time, "time").dtype
    return (
        list(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered else []
    )


def _counts(ledger: Ledger, opening: int) -> Array:
    """The subjects with rows before the `opening`, the unplanned outcomes, absences and gaps."""
    visits, is_first = ledger.visits, ledger.positions == 0
    is_open = (visits.number >= opening) & ~((visits.kind == ENROLLED) & visits.died)
    absences = (
        (is_first & (visits.number > opening))
        | (is_open & (ledger.measured == MISSED))
        | (visits.expects_more & (ledger.is_last | (ledger.missed > 0)))
    )
    gaps = is_open & (visits.kind == INCOMPLETE)
    early, unplanned = is_first & (visits.number < opening), ledger.measured == UNPLANNED
    return np.count_nonzero([early, unplanned & visits.is_complete, absences, gaps], axis=1)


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
        in_periods=request.periods is not None,
    )
    death = None if request.death is None else _name(request.death) or "death"
    labels = []
    if unit == "visits" and request.time is not None:
        labels = max(dataset.frames.gather(_labels, request.time), key=len)
    names = Timeline(_name(request.groups), _name(request.time), death, periods=request.periods)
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
    refuse_follow_up_times(dataset, followed)
    return replace(design, time=None) if study.timeline.periods else design


class _Reading(NamedTuple):
    """Each version of the data, with and without the visits that lack an outcome."""

    datasets: list[Dataset]
    wider: list[Dataset]
    followed: Followed
    design: Design

    def rows(self, has_dropout: bool) -> list[StudyRows]:
        design, ledgers = self.design, self.followed.ledgers
        wanted = _wanted(design.study, self.followed.blanks_are_visits, has_dropout)
        has_course = ledgers.total(n_wanted, wanted) > design.n_rows
        shared = ("resolved", "earlier_outcomes", "first_outcomes", "flow")
        of_course = replace(self.wider[0].design, **{k: getattr(design, k) for k in shared})
        versions = []
        for dataset, whole in zip(self.datasets, self.wider, strict=True):
            fitted = dataset.with_panels(dataset.panels.map(with_timeline, ledgers), design)
            course = None
            if has_course:
                panels = whole.panels.map(course_rows, ledgers, of_course, wanted)
                course = whole.with_panels(panels, of_course)
            versions.append(StudyRows(fitted, course))
        return versions

    def noting(self, *findings: Finding) -> "_Reading":
        return self._replace(
            design=replace(self.design, findings=[*self.design.findings, *findings])
        )


def _may_need_weights(reading: _Reading) -> bool:
    """Not if the caller's weights vary, as they may allow for dropout already.

    With one outcome each they may do so without varying. Nor among spells, where a last row is no
    departure.
    """
    design = reading.design
    if design.varying_weights or not design.study.identification.covers(Topic.CHECKS_OF_LEVELS):
        return False
    if design.study.timeline.periods:  # a hazard is among those at risk
        return False
    if design.weighted and isinstance(design.study.outcome, Final):
        return False
    return not are_spells(design, reading.datasets[0].panels)


def _weighted_if_needed(
    reading: _Reading, can_weight: bool, reasons: tuple[str, ...]
) -> list[StudyRows]:
    """Some `reasons` may be known already."""
    plain = reading.rows(has_dropout=True)
    versions = following_up(plain, None, None)
    if not (reasons := tuple(dict.fromkeys([*reasons, *reasons_in(versions[0])]))):
        return plain if plain[0].course is None else reading.rows(has_dropout=False)
    cause = "weighting='gee' cannot use them. Leave weighting= out."
    if can_weight:
        try:
            return weighted_unasked(versions, reasons)
        except EstimationError as error:
            cause = f"they could not be estimated. {error}"
    message = (
        f"Who leaves or misses a visit depends on {quoted(reasons)}, which may bias the effects. "
        f"Weights would allow for that, but {cause}"
    )
    return reading.noting(warning(AttritionWarning, "leaving", message)).rows(has_dropout=False)


def read_study(
    datasets: list[Dataset], identification: Identification, namespace: Any, can_weight: bool
) -> list[StudyRows]:
    """For each version of the data. They have the same rows, so the first one shows the study.

    `can_weight` says that the fit could use weights that vary within subjects.
    """
    wider, request = with_unmeasured(datasets), datasets[0].spec.request
    followed, study = _read(datasets[0], wider[0], identification)
    _, n_unplanned, n_absences, n_gaps = followed.ledgers.total(_counts, followed.opening)
    has_dropout = bool(request.dropout and n_absences + n_gaps)
    if not identification.covers(Topic.UNMEASURED_VISITS):
        n_unplanned = 0
    remarks = _remarks(study, n_unplanned, bool(request.dropout) and not has_dropout)
    design = _revised(datasets[0], followed, study, remarks)
    reading = _Reading(datasets, wider, followed, design)
    may_ask = request.missing is None and n_gaps >= tuning.LEAST_ABSENCES
    reasons: tuple[str, ...] = ()
    if may_ask and gaps_follow_the_outcome(followed.ledgers, followed.opening):
        reading = reading.noting(
            remark(SELECTIVE_GAPS, "Which rows have a gap follows the outcome.")
        )  # Covariates are often not measured at the event. The weights let complete rows stand in.
        reasons = (study.outcome.name,) if study.outcome.ends_follow_up else ()

    if has_dropout:
        terms = request.dropout if isinstance(request.dropout, str) else None
        versions = following_up(reading.rows(has_dropout=True), terms, namespace)
        return [weighted(each) for each in identification.prepare(versions)]
    is_open = request.dropout is None and (n_absences >= tuning.LEAST_ABSENCES or reasons)
    if is_open and _may_need_weights(reading):
        return identification.prepare(_weighted_if_needed(reading, can_weight, reasons))
    return identification.prepare(reading.rows(has_dropout=False))
