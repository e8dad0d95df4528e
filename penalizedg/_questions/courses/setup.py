"""Set the recursion up for an analysis: its rows, its decisions and its first fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._attendance.visits import last_number
from ..._checks.treatment import follows_the_past
from ..._correlation.choose import is_diagonal
from ..._data.panel import Panel
from ..._data.reading.source import Source
from ..._dropout.fit_weights import with_given_weights
from ..._fitting.fitted import FittedModel
from ..._fitting.repeating import concluded, repeat
from ..._methods.base import Choice
from ..._snmm.thin import HANDFUL
from ..._stage.sandwich import MIN_SUBJECTS
from ..._stage.stage import Stage
from ..._study.identification import Topic
from ..._study.timeline import ENROLLED, INCOMPLETE, UNPLANNED
from ..._utils.checks import Array, quoted
from ..._utils.errors import EstimationError
from ..._utils.warnings import Finding, PropensityScoreWarning, remark, warning
from ..analysis import Analysis
from ..effects.groupings import Grouping
from ..effects.subgroups import with_cell_columns
from .doubts import n_late
from .recursion import Recursion, Values
from .starts import at_risk
from .windows import Span, Windows, first_among, windows_of

# What adds columns to one imputation's stage.
Widening = Callable[[Stage, Source], Stage]


class Plan(NamedTuple):
    """How a question reads the visits.

    With `total`, outcomes add up. Visits that are over `max_gap` apart are not in a row. With
    `by_starts`, a treatment that never stops is decided only until it starts, and one that never
    changes only at the first visit. `from_second`, no run starts at a visit whose past is unknown.
    `for_risks`, no stage is G-estimated. `is_part` says that some subjects have no weight.
    """

    total: bool = False
    max_gap: float | None = None
    by_starts: bool = True
    for_risks: bool = False
    is_part: bool = False
    from_second: bool = False


class Setup(NamedTuple):
    """A recursion, the rows behind it, the arm before a start, and doubts about its use."""

    recursion: Recursion
    sources: list[Source]
    resting: Array | None
    findings: list[Finding]


def _planned_counts(panel: Panel, size: int) -> Array:
    """At each visit, the rows at which an outcome was planned, and all rows."""
    is_visit = (panel.visits.kind != ENROLLED) & (panel.visits.is_complete | panel.is_measured)
    is_planned = is_visit if panel.measured is None else is_visit & (panel.measured != UNPLANNED)
    return np.array(
        [np.bincount(panel.visits.number, rows, size) for rows in (is_planned, is_visit)]
    )


def _at_first(panel: Panel, opening: int) -> Array:
    return first_among(panel, panel.visits.number == opening)


def _deciding(panel: Panel, rows: Callable[[Panel], Array]) -> Panel:
    return replace(panel, eligible=rows(panel))


def _first_choices(analysis: Analysis) -> tuple[list[Choice], FittedModel]:
    """The fit itself, unless its weighting is "gee", which any delayed effect biases."""
    fitted, stages = analysis.fitted, analysis.stages
    if stages[0].weighting != "gee" or is_diagonal(stages[0].settings.struct):
        pairs = zip(analysis.choices, analysis.versions, strict=True)
        return [replace(choice, full=version.full) for choice, version in pairs], fitted
    stages = [each.as_written().with_settings(weighting="sequential") for each in stages]
    choices = repeat(fitted, [stage.safely_weighted() for stage in stages], refit=True)
    again = concluded(fitted, choices)
    message = f"Lag 0 was fitted with the {again.weighting!r} weighting, as lags bias 'gee'."
    again.findings.append(remark("lag-0-weighting", message))
    return choices, again


def confounded_lags(stage: Stage) -> list[Finding]:
    is_checked = stage.design.study.identification.covers(Topic.CHECKS_OF_LEVELS)
    if not is_checked or not stage.course.lacks_last_treatment:
        return []
    message = (
        f"{follows_the_past(stage)}. If it has a lasting effect, each lag takes in the effects "
        "of those, and is biased. Adjust for them; see add_lags."
    )
    return [warning(PropensityScoreWarning, "confounded-lags", message)]


def with_written_cells(stage: Stage, cells: Grouping) -> Stage:
    """The stage as if the caller had made these cells a candidate."""
    design, panels = with_cell_columns(stage.design, stage.panels, cells)
    return Stage(replace(design, written=None), panels.persist(), stage.settings)


class _Decisions(NamedTuple):
    """What marks the rows at which treatment is a choice, if not all are; and any doubts."""

    rows: Callable[[Panel], Array] | None
    findings: list[Finding]


def _decisions(stage: Stage, plan: Plan) -> _Decisions:
    study = stage.design.study
    if plan.from_second:
        return _Decisions(Panel.follows_last, [])
    if not plan.by_starts or study.fitted_start is not None:
        return _Decisions(None, [])
    if study.pattern.is_kept:
        return _Decisions(partial(_at_first, opening=study.timeline.opening), [])
    if study.pattern.resting is not None:
        return _Decisions(*at_risk(stage, plan.max_gap, study.pattern.resting, plan.for_risks))
    return _Decisions(None, [])


def _course_stages(
    analysis: Analysis, widen: Sequence[Widening], units: Array | None
) -> list[Stage]:
    """In each imputation, the rows of a course as written, with the caller's weights."""
    stages = [each.stage.as_written() for each in analysis.courses]
    for widening in widen:
        pairs = zip(stages, analysis.courses, strict=True)
        stages = [widening(stage, each.source) for stage, each in pairs]
    if units is not None:
        stages = [stage.on_units(units) for stage in stages]
    design = replace(stages[0].design, written=None)
    return [Stage(design, each.panels.map(with_given_weights), each.settings) for each in stages]


def _is_the_fit(analysis: Analysis, stage: Stage) -> bool:
    """Whether a course has just the rows and the columns that were fitted."""
    has_other_rows = analysis.versions[0].rows is not analysis.courses[0]
    return (
        not has_other_rows
        and len(stage.design.columns) == analysis.fitted.design.original.n_columns
    )


def set_up(
    analysis: Analysis,
    plan: Plan,
    widen: Sequence[Widening] = (),
    units: Array | None = None,
) -> Setup:
    """For everyone, or for these `units`.

    Each of `widen` adds to each imputation's stage, and every fit takes the result as written.
    """
    stages = _course_stages(analysis, widen, units)
    design, study = stages[0].design, stages[0].design.study
    if study.timeline.periods and not plan.for_risks:
        raise ValueError(
            "With Surv(), the answer over time is the risk under each strategy. Use "
            "compare_strategies()."
        )
    deciding, findings = _decisions(stages[0], plan)
    firsts, fitted = None, analysis.fitted
    if deciding is not None:
        stages = [replace(each, panels=each.panels.map(_deciding, deciding)) for each in stages]
    elif (
        units is None and not (plan.for_risks or plan.is_part) and _is_the_fit(analysis, stages[0])
    ):
        findings = confounded_lags(analysis.stages[0])
        firsts, fitted = _first_choices(analysis)

    # Changes add up to an outcome, which a death leaves unknown. Any other total stops there.
    are_changes = study.identification.fits_changes
    span = Span(
        plan.max_gap,
        total=plan.total or are_changes,
        ends_early=plan.total and study.can_end and not are_changes,
        once=plan.by_starts and study.pattern.is_kept,
    )
    planned, rows = stages[0].panels.total(_planned_counts, last_number(stages[0].panels) + 1)
    windows = [windows_of(design, each.panels, span) for each in stages]
    is_planned = (2 * planned > rows) | (rows == 0)
    recursion = Recursion(
        fitted, stages, windows, span, is_planned, firsts, for_risks=plan.for_risks
    )
    resting = study.pattern.resting if plan.by_starts else study.fitted_start
    return Setup(recursion, [each.source for each in analysis.courses], resting, findings)


def _n_incomplete(panel: Panel) -> int:
    return int(np.count_nonzero(panel.visits.kind == INCOMPLETE))


def without_decisions(recursion: Recursion) -> Recursion:
    """For the treatments as they were given, which needs no row's covariates."""
    if not recursion.stages[0].panels.total(_n_incomplete):
        return recursion
    span = recursion.span._replace(as_given=True)
    windows = [windows_of(recursion.design, each.panels, span) for each in recursion.stages]
    return replace(recursion, windows=windows, span=span)


def _by_ending(windows: Windows, size: int) -> Array:
    """The rows, shaped (complete or not, without the event or with it, visits)."""
    visits = windows.panel.visits
    cells = [
        [np.bincount(visits.number, kind & (visits.failed == failed), size) for failed in (0, 1)]
        for kind in (visits.is_complete, visits.kind == INCOMPLETE)
    ]
    return np.array(cells)


def check_stand_ins(recursion: Recursion, length: int) -> None:
    """Complete rows stand in for the others of their visit and ending, so there must be some."""
    complete, others = recursion.windows[0].total(_by_ending, len(recursion.is_planned))
    opening, is_blank = recursion.design.study.timeline.opening, complete.sum(axis=0) == 0
    # A visit that is blank for all only ends the courses. One that lacks its events biases them.
    matters = ~is_blank | (np.arange(len(is_blank)) < opening + length)
    is_stranded = ((complete == 0) & (others > HANDFUL)).any(axis=0) & matters
    if is_stranded[opening:].any():
        k, names = opening + is_stranded[opening:].argmax(), recursion.design.flow.most_missing(3)
        raise EstimationError(
            f"At visit {k + 1}, every row{'' if is_blank[k] else ' with the event, or without it,'}"
            f" has a missing value, so no strategy can be followed through it. Fill in "
            f"{quoted(name for name, _ in names)} there, as with the last value, or leave it out."
        )


def check_length(recursion: Recursion, length: int, argument: str) -> None:
    """Refuse more visits in a row than enough subjects have."""
    if length > (most := len(recursion.planned)):
        raise ValueError(f"{argument}, but no subject has more than {most:,} visits.")
    if recursion.design.study.can_end:
        check_stand_ins(recursion, length)
    targets = replace(recursion, windows=recursion.windows[:1]).last_as_given(length)
    count, design = n_subjects_in(targets[0]), recursion.design
    if length == 1 or count >= (needed := max(MIN_SUBJECTS, len(design.blip) + 1)):
        return
    message = (
        f"{argument}, but too few subjects have {length} visits in a row within max_gap, if that "
        f"is given, and an outcome at the last: {count} do, and it needs {needed}. Ask for fewer."
    )
    if design.n_missing:
        message += f" Rows with a missing value ({design.n_missing:,}) break a run."
    if recursion.windows[0].total(n_late):
        message += " Visits count from the first at which the treatment could start."
    raise EstimationError(message)


def _n_subjects(panel: Panel) -> int:
    return int(np.count_nonzero(panel.subject_sums(panel.weights * panel.is_eligible)))


def n_subjects_in(targets: Values) -> int:
    """Those who have a window."""
    return targets.panels.total(_n_subjects)
