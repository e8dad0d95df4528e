"""Findings about how follow-up ends: in weights that a few carry, or in the outcome itself."""

import numpy as np

from .._attendance.visits import last_number
from .._data.panel import Panel
from .._stage.stage import Stage
from .._utils.checks import Array, known
from .._utils.warnings import (
    ExtremeWeightWarning,
    Findings,
    remark,
    warning,
)
from . import tuning


def _heaviest(panel: Panel, size: int) -> Array:
    number, largest = panel.visits.number, np.zeros(size)
    given = known(panel.given_weights)
    ratios = panel.weights / np.where(given > 0, given, 1)
    np.maximum.at(largest, number, ratios)
    return np.array(
        [largest, np.bincount(number, ratios, size), np.bincount(number, ratios > 0, size)]
    )


def about_leaving(stage: Stage) -> Findings:
    if (dropout := stage.design.study.dropout) is None:
        return
    panels = stage.treated.panels
    pieces = np.array(panels.gather(_heaviest, last_number(panels) + 1))
    largest, (total, count) = pieces[:, 0].max(axis=0), pieces[:, 1:].sum(axis=0).clip(1e-300)
    is_heavy = largest > total * np.maximum(tuning.HEAVY_SHARE, tuning.HEAVY_RATIO / count)
    if not is_heavy.any():
        return
    share = np.max((largest / total)[is_heavy])
    fact = (
        f"One subject stands in for {share:.0%} of all at some visit, as few like them stayed, so "
        "the estimates there are unsteady."
    )
    if dropout.reasons and share <= tuning.OUTWEIGHS:
        yield remark("extreme-weights", fact)
    else:
        advice = "Give dropout= fewer terms, or leave out the last visits."
        yield warning(ExtremeWeightWarning, "extreme-weights", f"{fact} {advice}")


def about_outcome(stage: Stage) -> Findings:
    study, name = stage.design.study, stage.design.outcome.name
    if study.timeline.periods is not None:
        yield remark("terminal-event", "compare_strategies() gives the risks over time.")
    elif study.outcome.ends_follow_up:
        yield remark(
            "terminal-event",
            "The effect is on the event's hazard at the same visit; compare_strategies() and "
            "sustained_effects() give risks over time.",
        )
    elif study.copies_outcome_of_a_course:
        yield remark(
            "copied-outcome",
            f"The outcome {name!r} is the same in all of a subject's rows, so it is taken as a "
            "final outcome. The effect is that of one visit's treatment on it, averaged over the "
            "visits, and the structure is independence whatever cov_struct says. For a whole "
            "course, blank it in all but each subject's last row, and use compare_strategies().",
        )
