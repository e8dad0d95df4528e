"""Set a course up with what its data show it to need beyond the formula."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..._attendance.visits import last_number
from ..._data.reading.source import Source
from ..._past import tuning
from ..._past.columns import Adjustment, with_columns, with_past
from ..._past.need import Need, need_for_past
from ..._past.rows import may_adjust
from ..._stage.stage import Stage
from ..._study.identification import Topic
from ..._study.pattern import Switching
from ..._utils.checks import listed
from ..._utils.errors import EstimationError
from ..._utils.warnings import ExtrapolationWarning, Finding, remark, warning
from ..analysis import Analysis
from .drift import drift, drifting_periods, later_periods
from .memory import Memory, memories_of
from .recursion import Recursion
from .setup import Plan, Setup, Widening, set_up

_FIRST_VISIT = (
    "The past confounds, and a course also starts at first visits, which have none on record. That "
    "is right if treatment began with the records. If it began earlier, make the last treatment "
    "and outcome covariates with add_lags, so that courses start at the second visit."
)


class Addition(NamedTuple):
    """Columns for every stage, the `fact` that calls for them, and what is then `done`."""

    widenings: list[Widening]
    code: str
    fact: str
    done: str
    is_for_later: bool = True  # one visit's effect does without it


# From a recursion to what it lacks, if anything.
Check = Callable[[Recursion], Addition | None]


def _with_past(adjustment: Adjustment, stage: Stage, source: Source) -> Stage:
    return with_past(stage, adjustment)


def _matters_later(need: Need) -> bool:
    """What predicts treatment may confound a later outcome, though not the same visit's."""
    return need.treatment_pvalue < tuning.PREDICTS_PVALUE or need.shift > tuning.CLEARLY_CONFOUNDS_Z


def the_past(recursion: Recursion) -> Addition | None:
    stage = recursion.stages[0]
    if (
        recursion.fitted.method.adjusts_for_past is False
        or stage.design.past
        or not may_adjust(stage)
    ):
        return None
    if need_for_past(stage, _matters_later) is None:
        return None
    learned = stage.panels.map(recursion.first_steps[0].full.stage.design.complete).persist()
    if (need := need_for_past(replace(stage, panels=learned), _matters_later)) is None:
        return None
    words = ("Earlier visits predict the treatment", "every stage was adjusted for them")
    was_tested = stage.design.study.pattern.resting is None  # by the fit, for one visit's effect
    return Addition([partial(_with_past, need.adjustment)], "course-past", *words, was_tested)


def _with_memory(memory: Memory, stage: Stage, source: Source) -> Stage:
    values = stage.panels.map(memory.values).persist()
    return with_columns(stage, memory.columns, values)


def memories(recursion: Recursion) -> Addition | None:
    study = recursion.design.study
    can_remember = isinstance(study.pattern, Switching) and study.identification.covers(
        Topic.THE_PAST
    )
    if not recursion.fitted.method.adds_modifiers or not can_remember:
        return None
    if not (found := memories_of(recursion.first_steps[0].full)):
        return None
    fact = f"The effect may vary with {listed(each.called for each in found)}"
    widenings: list[Widening] = [partial(_with_memory, each) for each in found]
    return Addition(widenings, "memory", fact, "every stage allowed for that")


def the_visit(recursion: Recursion) -> Addition | None:
    if not (periods := drift(recursion)):
        return None
    words = ("The effect changes over the visits", "the visit was made a modifier at every stage")
    return Addition(periods, "drift", *words, is_for_later=False)


def the_visit_in_averages(recursion: Recursion) -> Addition | None:
    """For answers whose selected models must stay in the caller's own candidates."""
    if not recursion.fitted.method.adds_modifiers or (edges := drifting_periods(recursion)) is None:
        return None
    later = Memory("the visit", len(edges) - 1, partial(later_periods, edges=edges))
    words = ("The effect changes over the visits", "every stage allowed for that")
    return Addition([partial(_with_memory, later)], "drift", *words)


def _about_first_visits(recursion: Recursion) -> Finding:
    """The data cannot tell confounding there from an effect that is different there."""
    if drifting_periods(recursion) is not None:
        message = f"{_FIRST_VISIT} The effect differs between the visits, as it would in that case."
        return warning(ExtrapolationWarning, "first-visit", message)
    return remark("first-visit", _FIRST_VISIT)


def like_the_fit(analysis: Analysis, plan: Plan, length: int) -> Plan:
    """An average over runs of visits leaves out first ones if the fit did, and if others remain."""
    design = analysis.fitted.design
    if not design.flow.n_unknown_past:
        return plan
    n_visits = last_number(analysis.courses[0].stage.panels) + 1 - design.study.timeline.opening
    return plan._replace(from_second=length < n_visits)


def set_up_as_needed(
    analysis: Analysis, plan: Plan, checks: Sequence[Check], widen: Sequence[Widening] = ()
) -> tuple[Setup, list[Widening]]:
    """`set_up`, with what each of the `checks` adds in turn; and all that was added."""
    setup, widen, findings = set_up(analysis, plan, widen), list(widen), []
    if analysis.fitted.design.flow.n_unknown_past and not plan.from_second:
        findings.append(_about_first_visits(setup.recursion))
    for check in checks:
        if (addition := check(setup.recursion)) is None:
            continue
        try:
            wider = set_up(analysis, plan, [*widen, *addition.widenings])
            _ = wider.recursion.first_steps
        except EstimationError as error:
            message = (
                f"{addition.fact}, which may bias an answer over several visits, but the data "
                f"could not allow for it. {error}"
            )
            findings.append(warning(ExtrapolationWarning, addition.code, message))
            continue
        if addition.is_for_later:
            first = setup.recursion.shown_first or setup.recursion.first_steps
            wider.recursion.shown_first = first
        if check is not the_past:  # only that can settle the doubts about earlier treatments
            wider = wider._replace(findings=setup.findings)
        setup, widen = wider, [*widen, *addition.widenings]
        findings.append(remark(addition.code, f"{addition.fact}, so {addition.done}."))
    return setup._replace(findings=[*setup.findings, *findings]), widen
