"""Which weighting of a subject's visits a fit takes, where the caller named none."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._attendance.spells import are_spells
from .._correlation.choose import is_diagonal
from .._methods.base import Choice, Method
from .._methods.feedback import compare_weightings
from .._stage.stage import Stage
from .._utils.errors import EstimationError
from .._utils.warnings import remark

_FEEDBACK = 0.05  # the test's usual level; a needless change of weighting costs only precision


def _sequential(stage: Stage, reason: str) -> Stage:
    message = f"The weighting is not 'gee', which would be biased: {reason}."
    stage = stage.with_settings(weighting="sequential").safely_weighted()
    return stage.noting(remark("not-gee", message))


def _against_gee(stage: Stage) -> str | None:
    """What the design alone shows."""
    design = stage.design
    if design.varying_weights or design.study.dropout:
        return "the weights vary within subjects"
    if are_spells(design, stage.panels):
        return "a subject has another row only after an event"
    return None


def choose(stage: Stage, method: Method, tick: Callable[[], Any]) -> Choice:
    """The method's choice under its own weighting, unless that is "gee" and would be biased."""
    if stage.settings.weighting is not None:
        return method.choose(stage, tick)
    stage = stage.with_settings(weighting=method.weighting)
    if method.weighting != "gee" or is_diagonal(stage.settings.struct):
        return method.choose(stage, tick)
    if reason := _against_gee(stage):
        return method.choose(_sequential(stage, reason), tick)
    choice = method.choose(stage, tick)
    try:
        found = compare_weightings(
            [choice.stage], choice.selection.kept, method.stopping, choice.frozen
        )
        if found.pvalue >= _FEEDBACK:
            return choice
        reason = (
            f"treatment is related to other visits' outcomes (feedback_test, p < {_FEEDBACK}). "
            "weighting='gee' gives the published estimator"
        )
        return method.choose(_sequential(stage, reason), tick)
    except EstimationError as error:
        note = remark("feedback-untested", f"The 'gee' weighting was kept untested. {error}")
        return replace(choice, stage=choice.stage.noting(note))
