"""What summaries and reports say of the placebo test, and of an event study."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

from .._fitting.fitted import FittedModel
from .._questions.analysis import Analysis
from .._questions.courses.event_study import event_study
from .._questions.courses.placebo import Placebo
from .._questions.courses.tuning import ROUTINE_ROWS
from .._utils.errors import EstimationError
from .._utils.threads import single_threaded
from . import blocks
from .formats.document import Part
from .labels import Labels
from .plots import courses as plots

_STRONG = 0.001  # a p-value that a sound analysis shows too seldom to teach anyone to ignore it


def _result(fitted: FittedModel, test: Placebo) -> str:
    statement = blocks.p_statement(test.pvalue)
    if fitted.design.n_rows > ROUTINE_ROWS:
        return f"{statement} in a sample of the subjects"
    return statement


def placebo_note(fitted: FittedModel) -> list[str]:
    """For a summary, which is silent unless the test rejects strongly."""
    test = fitted.answers.placebo
    if test is None or test.pvalue >= _STRONG:
        return []
    advice = fitted.design.study.identification.placebo_advice
    return [f"Placebo test: {_result(fitted, test)}. {advice}"]


def placebo_check(fitted: FittedModel, alpha: float) -> list[str]:
    """For a report's checks, whatever the result."""
    if (test := fitted.answers.placebo) is None:
        return []
    identification = fitted.design.study.identification
    past = identification.placebo_outcomes
    sentence = f"A placebo test of the treatment's effect on {past}, which it cannot have, found"
    statement = _result(fitted, test)
    if test.pvalue >= alpha:
        return [f"{sentence} none ({statement}), though that does not prove the comparison fair."]
    if test.pvalue >= _STRONG:
        return [f"{sentence} one ({statement})."]
    return [f"{sentence} one ({statement}). {identification.placebo_advice}"]


def _of_contrast(table: pd.DataFrame, k: int, count: int) -> pd.DataFrame:
    """The rows of one of `count` contrasts, by lag or by visits."""
    return table.iloc[k::count].set_axis(table.index.get_level_values(0)[k::count])


def event_study_parts(
    analysis: Analysis, label: Labels, alpha: float, figure: Callable[[Any, str], Part]
) -> Iterator[Part]:
    """For a treatment that never stops: each contrast's effects by the visits since the start."""
    design = analysis.fitted.design
    if design.study.fitted_start is None or not analysis.has_rows:
        return
    try:
        with single_threaded():
            effects, findings = event_study(analysis, alpha)
    except EstimationError as error:
        yield f"There is no event study. {error}"
        return
    test = analysis.fitted.answers.placebo
    placebos = effects[:0] if test is None else test.published(design, alpha).effects
    contrasts = blocks.contrast_names(design, label)
    for k, contrast in enumerate(contrasts):
        before, after = (_of_contrast(t, k, len(contrasts)) for t in (placebos, effects))
        names = [
            (f"{visits - 1} later" if visits > 1 else "At the start") + f" ({count:,} starts)"
            for visits, count in after["n_treated"].items()
        ]
        title = f"Effect by visits since the start ({contrast})"
        yield blocks.effects(after, names, design.link, alpha, title)
        axis = f"Effect on {label(design.outcome.name)}"
        caption = (
            f"Event study ({contrast}). Each effect is measured from the visit before the start, "
            "among the starts that were followed for that long."
        )
        if len(before):
            caption += " Each placebo is the change at one earlier visit, and should be near 0."
        yield figure(partial(plots.event_study, before, after, axis, alpha, None), caption)
    given = {each.code for each in blocks.findings(analysis.fitted)}
    yield from {f.code: f.note for f in findings if f.is_warning and f.code not in given}.values()
