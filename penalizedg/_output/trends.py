"""What summaries and reports say of parallel trends, of the placebo test, and of an event study."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import pandas as pd

from .._attendance.changes import DATE, GAP, PERIOD
from .._attendance.trends import NO_HISTORY, NOT_COMPARED, STARTED
from .._data.design import Design
from .._fitting.fitted import FittedModel
from .._questions.analysis import Analysis
from .._questions.courses.event_study import event_study
from .._questions.courses.placebo import ROUTINE_ROWS, Placebo
from .._utils.errors import EstimationError
from .._utils.threads import single_threaded
from . import blocks
from .formats.document import Part
from .labels import Labels
from .plots import courses as plots
from .words import listed

ASSUMPTION = (
    "that without the treatment, the treated would have changed as others with the same "
    "covariates and earlier treatments did (parallel trends)"
)
_STRONG = 0.001  # a p-value that a sound analysis shows too seldom to teach anyone to ignore it
_TIMES = {
    PERIOD: "an effect for each time",
    GAP: "the time since the last visit",
    DATE: "the time itself",
}
_CODES = {
    f"{PERIOD}[T.": f"{PERIOD}[T.k] marks the k-th time",
    "previous(": "previous(x) is x at the visit before",
    "earlier(": "earlier(x, k) is x at k visits before",
}
_REASONS = {STARTED: "after the start of treatment", NOT_COMPARED: NOT_COMPARED}
_STEPS = (NO_HISTORY, *_REASONS)  # of the sample's flow


def _last(count: int) -> str:
    return "the last visit" if count == 1 else f"the last {count} visits"


def _additions(design: Design, label: Labels) -> Iterator[str]:
    added = {code: design.factors[code].variables for code in design.attendance.added}
    yield from (words for code, words in _TIMES.items() if code in added)
    previous = [v for code, names in added.items() if code.startswith("previous(") for v in names]
    if previous:
        yield f"the previous visit's {listed(map(label, previous))}"
    lags = {c: int(found[1]) for c in added if (found := re.fullmatch(r"earlier\(.*, (\d+)\)", c))}
    if lags:
        crossed = max((lag for code, lag in lags.items() if added[code]), default=0)
        products = f", times each candidate at {_last(crossed)}" * bool(crossed)
        yield f"{label(design.treatment.name)} at {_last(max(lags.values()))}{products}"


def what_was_added(fitted: FittedModel, label: Labels) -> str:
    design = fitted.design
    sentence = f"The outcome was the change in {label(design.outcome.name)} since the visit before"
    if not (added := list(_additions(design, label))):
        return f"{sentence}."
    in_both = any(design.columns[k].term in design.attendance.added for k in design.propensity)
    models = "the treatment-free model" + " and the propensity" * (
        in_both and fitted.propensity_source != "known"
    )
    return f"{sentence}. For that, these were added to {models}: {'; '.join(added)}."


def left_out(design: Design) -> dict[str, int]:
    """The complete rows whose change is not compared with others, by the reason."""
    if design.flow is None or not design.attendance.differenced:
        return {}
    lost = design.flow.lost.items()
    return {step: rows for step, (rows, _) in lost if rows and step.startswith(_STEPS)}


def why_left_out(design: Design) -> list[str]:
    """Each number of such rows, with its reason."""
    return [
        f"{rows:,} {_REASONS.get(step, f'{step} (they serve only as history)')}"
        for step, rows in left_out(design).items()
    ]


def key_to(terms: Iterable[str]) -> list[str]:
    """What the codes of the added terms mean, for those that a table shows."""
    shown = " ".join(terms)
    meanings = [meaning for code, meaning in _CODES.items() if code in shown]
    return [f"Here {listed(meanings)}."] if meanings else []


def whom(design: Design) -> str:
    """The visits that an average among the treated is over."""
    return "treated visits" if design.attendance.resting is None else "starts of treatment"


def _rejection(fitted: FittedModel) -> str:
    if fitted.design.attendance.differenced:
        return (
            "The treated were changing differently before they were treated, so the trends may not "
            "be parallel. If the last outcomes drive treatment, adjust for them and drop assume=."
        )
    return (
        "Older history predicts treatment beyond what the model adjusts for, as a hidden, lasting "
        "trait would, so the effects may be biased. Adjust for more history with add_lags(), or "
        "fit with assume='parallel_trends'."
    )


def _result(fitted: FittedModel, test: Placebo) -> str:
    is_sampled = fitted.design.n_rows > ROUTINE_ROWS
    return blocks.p_statement(test.pvalue) + " in a sample of the subjects" * is_sampled


def notes(fitted: FittedModel, label: Labels) -> Iterator[str]:
    if fitted.design.attendance.differenced:
        yield f"We assumed {ASSUMPTION}."
        yield what_was_added(fitted, label)


def placebo_note(fitted: FittedModel) -> list[str]:
    """For a summary, which is silent unless the test rejects strongly."""
    test = fitted.from_full_model.get("placebo")
    if test is None or test.pvalue >= _STRONG:
        return []
    return [f"Placebo test: {_result(fitted, test)}. {_rejection(fitted)}"]


def placebo_check(fitted: FittedModel, alpha: float) -> list[str]:
    """For a report's checks, whatever the result."""
    if (test := fitted.from_full_model.get("placebo")) is None:
        return []
    past = "earlier changes" if fitted.design.attendance.differenced else "older outcomes"
    sentence = f"A placebo test of the treatment's effect on {past}, which it cannot have, found"
    statement = _result(fitted, test)
    if test.pvalue >= alpha:
        return [f"{sentence} none ({statement}), though that does not prove the comparison fair."]
    return [f"{sentence} one ({statement})." + f" {_rejection(fitted)}" * (test.pvalue < _STRONG)]


def _of_contrast(table: pd.DataFrame, k: int, count: int) -> pd.DataFrame:
    """The rows of one of `count` contrasts, by lag or by visits."""
    return table.iloc[k::count].set_axis(table.index.get_level_values(0)[k::count])


def event_study_parts(
    analysis: Analysis, label: Labels, alpha: float, figure: Callable[[Any, str], Part]
) -> Iterator[Part]:
    """For a treatment that never stops: each contrast's effects by the visits since the start."""
    design = analysis.fitted.design
    if design.attendance.resting is None or not analysis.has_rows:
        return
    try:
        with single_threaded():
            effects, findings = event_study(analysis, alpha)
    except EstimationError as error:
        yield f"There is no event study. {error}"
        return
    test = analysis.fitted.from_full_model.get("placebo")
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
        yield figure(
            partial(plots.event_study, before, after, axis, alpha, None),
            f"Event study ({contrast}). Each effect is measured from the visit before the start, "
            "among the starts that were followed for that long."
            + " Each placebo is the change at one earlier visit, and should be near 0."
            * bool(len(before)),
        )
    given = {each.code for each in blocks.findings(analysis.fitted)}
    yield from {f.code: f.note for f in findings if f.is_warning and f.code not in given}.values()
