"""Set the recursion up for an analysis: its rows, its decisions and its first fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._attendance.endings import ends_follow_up, with_events
from ..._attendance.model import unweighed
from ..._attendance.schedule import last_number, reaches_next, schedule_of, scheduled
from ..._checks.treatment import follows_the_past
from ..._correlation.choose import is_diagonal
from ..._data.panel import Panel
from ..._data.reading.source import Source
from ..._fitting.fitted import FittedModel
from ..._fitting.repeating import concluded, repeat
from ..._methods.base import Choice
from ..._snmm.course import changes_of, resting_arm
from ..._stage.sandwich import MIN_SUBJECTS
from ..._stage.stage import Stage
from ..._utils.checks import Array
from ..._utils.warnings import Finding, PropensityScoreWarning, remark, warning
from ..analysis import Analysis, Rows, required
from ..effects.groupings import Grouping
from ..effects.subgroups import with_cell_columns
from .doubts import n_late
from .recursion import Recursion
from .starts import at_risk
from .windows import visits_of

# What adds columns to one imputation's stage.
Widening = Callable[[Stage, Source], Stage]


class Plan(NamedTuple):
    """How a question reads the visits.

    With `total`, outcomes add up; a change under parallel trends always does. With `by_schedule`,
    times show skipped visits, unless `max_gap` says. With `by_starts`, a treatment that never stops
    is decided only until it starts, and one that never changes only at the first visit.
    """

    total: bool = False
    max_gap: float | None = None
    by_schedule: bool = True
    by_starts: bool = True


class Setup(NamedTuple):
    """A recursion, the rows behind it, the arm before a start, and doubts about its use."""

    recursion: Recursion
    sources: list[Source]
    resting: Array | None
    findings: list[Finding]


def whole_rows(analysis: Analysis) -> list[Rows]:
    """In each imputation, the rows that a course runs through."""
    rows = [required(version.rows) for version in analysis.versions]
    design = analysis.fitted.design
    if design.from_format_1 and design.n_missing + design.n_unweighted:
        raise ValueError(
            "These results were saved without a record of where rows were dropped, which a "
            "lag must not skip over. Fit the model again."
        )
    return [each.whole or each for each in rows]


def is_terminal(analysis: Analysis) -> bool:
    """Files before format 4 do not record it, so it is read from the rows."""
    stage = whole_rows(analysis)[0].stage
    return not stage.design.attendance.differenced and ends_follow_up(stage.design, stage.panels)


def _planned_counts(panel: Panel, size: int) -> Array:
    is_planned = np.ones(panel.n_rows) if panel.measured is None else panel.measured != 0
    number = schedule_of(panel).number
    return np.array([np.bincount(number, is_planned, size), np.bincount(number, None, size)])


def _at_first(panel: Panel) -> Array:
    return panel.positions == 0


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
    if stage.design.attendance.differenced or not stage.course.lacks_last_treatment:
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


def set_up(
    analysis: Analysis,
    plan: Plan,
    widen: Sequence[Widening] = (),
    units: Array | None = None,
) -> Setup:
    """For everyone, or for these `units`.

    Each of `widen` adds to each imputation's stage, and every fit takes the result as written.
    """
    rows, terminal = whole_rows(analysis), is_terminal(analysis)
    stages = [each.stage.as_written() for each in rows]
    for widening in widen:
        stages = [widening(stage, each.source) for stage, each in zip(stages, rows, strict=True)]
    is_as_fitted = len(stages[0].design.columns) == analysis.fitted.design.original.n_columns
    is_as_fitted &= analysis.versions[0].rows is rows[0] and units is None
    stages = stages if units is None else [stage.on_units(units) for stage in stages]
    follow_up = stages[0].design.attendance._replace(is_terminal=terminal)
    design = replace(stages[0].design, written=None, attendance=follow_up)
    resting, findings = follow_up.resting, list[Finding]()
    panels = [scheduled(stage.panels.map(unweighed)) for stage in stages]
    panels = [each.map(with_events, design) for each in panels] if terminal else panels
    by_schedule = bool(plan.by_schedule or follow_up.dropout) and plan.max_gap is None
    reaching = partial(reaches_next, max_gap=plan.max_gap, by_schedule=by_schedule)

    changes = changes_of(panels[0])
    deciding: Callable[[Panel], Array] | None = None
    if plan.by_starts and changes.never_changes:
        deciding = _at_first
    elif plan.by_starts and not follow_up.differenced:
        resting = resting_arm(design, changes)
        if resting is not None:
            written = Stage(design, panels[0], stages[0].settings)
            deciding, findings = at_risk(written, reaching, resting)
    if deciding is not None:
        panels, is_as_fitted = [each.map(_deciding, deciding) for each in panels], False
    elif is_as_fitted:
        findings = confounded_lags(analysis.stages[0])

    total = plan.total or follow_up.differenced
    ends_early = plan.total and (terminal or follow_up.death is not None)
    planned, counts = panels[0].total(_planned_counts, last_number(panels[0]) + 1)
    firsts, fitted = _first_choices(analysis) if is_as_fitted else (None, analysis.fitted)
    recursion = Recursion(
        fitted,
        [Stage(design, each, stages[0].settings) for each in panels],
        [visits_of(design, each, reaching, ends_early) for each in panels],
        total,
        planned > counts / 2,
        firsts,
        once=deciding is _at_first,
    )
    return Setup(recursion, [each.source for each in rows], resting, findings)


def check_length(recursion: Recursion, length: int, argument: str) -> None:
    """Refuse more visits in a row than enough subjects have."""
    if length > (most := len(recursion.is_planned)):
        raise ValueError(f"{argument}, but no subject has more than {most:,} visits.")
    *_, targets = replace(recursion, visits=recursion.visits[:1]).as_given(length)
    count, design = targets[0].panels.total(_n_subjects), recursion.design
    if length > 1 and count < (needed := max(MIN_SUBJECTS, len(design.blip) + 1)):
        dropped = f" Rows with a missing value ({design.n_missing:,}) break a run." * bool(
            design.n_missing
        )
        late = " Visits count from the first at which the treatment could start." * bool(
            recursion.visits[0].total(n_late)
        )
        raise ValueError(
            f"{argument}, but too few subjects have {length} visits in a row within max_gap, "
            f"if that is given, and an outcome at the last: {count} do, and it needs {needed}. "
            f"Ask for fewer.{dropped}{late}"
        )


def _n_subjects(panel: Panel) -> int:
    return int(np.count_nonzero(panel.subject_sums(panel.weights * panel.is_eligible)))
