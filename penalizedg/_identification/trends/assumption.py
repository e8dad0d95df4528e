"""Parallel trends as an identification: what it fits, what it refuses, and its words."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._data.design import Design
from ..._stage.stage import Stage
from ..._study.identification import Identification, Label, Topic
from ..._utils.checks import listed
from ..resolve import StudyRows
from .changes import DATE, GAP, PERIOD, SHARE
from .periods import WHY
from .placebo import pre_trend
from .rows import NO_HISTORY, NOT_COMPARED, STARTED, differenced

_ASSUMPTION = (
    "that without the treatment, the treated would have changed as others with the same "
    "covariates and earlier treatments did (parallel trends)"
)
_TIMES = {
    PERIOD: "an effect for each time",
    SHARE: "an effect for each time",
    GAP: "the time since the last visit",
    DATE: "the time itself",
}
_CODES = {
    f"{PERIOD}[T.": f"{PERIOD}[T.k] marks the k-th time",
    "previous(": "previous(x) is x at the visit before",
    "earlier(": "earlier(x, k) is x at k visits before",
}


def _needs_levels(question: str, instead: str) -> str:
    return (
        f"{question} needs the outcome's levels, and assume='parallel_trends' fits only its "
        f"changes. Instead, {instead}."
    )


_REFUSALS = {
    Topic.MEAN_OUTCOMES: "Under assume='parallel_trends' the model is of each subject's changes, "
    "so it gives effects and no mean outcomes. See average_effect().",
    Topic.PREDICTIONS: _needs_levels("predict", "get_effect() gives the effects for new rows"),
    Topic.STRATEGIES: _needs_levels(
        "compare_strategies", "sustained_effects() compares always with never"
    ),
    Topic.LOOKING_AHEAD: _needs_levels(
        "A rule that looks ahead", "use horizon=1, and see sustained_effects()"
    ),
    Topic.WORKING_CORRELATION: "Under assume='parallel_trends' only some visits have a change "
    "that is compared, so the fit always uses independence, and there is no structure to choose.",
    Topic.EVENTS: f"{WHY}, and an event that ends follow-up has no change to compare.",
    Topic.UNMEASURED_VISITS: f"{WHY}, so each needs its outcome.",
    Topic.HIDDEN_CONFOUNDING: "Parallel trends allow for hidden, lasting traits.",
    Topic.THE_PAST: "Under assume='parallel_trends', adjusting for earlier outcomes would bring "
    "back the lasting traits that the changes remove. Leave history= out.",
    Topic.CHECKS_OF_LEVELS: "Changes are adjusted for the earlier treatments already.",
}


@dataclass(frozen=True)
class ParallelTrends(Identification):
    """`added` has the codes of the terms that a change is adjusted for beside the caller's."""

    added: tuple[str, ...] = ()

    name = "parallel trends"
    refusals = _REFUSALS
    fewest_starts = 1  # a single state may pass a law
    fits_changes = True
    first_placebo_lag = 1
    placebo_outcomes = "earlier changes"
    placebo_advice = (
        "The treated were changing differently before they were treated, so the trends may not "
        "be parallel. If the last outcomes drive treatment, adjust for them and drop assume=."
    )

    def prepare(self, versions: list[StudyRows]) -> list[StudyRows]:
        return differenced([each.fitted for each in versions])

    def population(self, design: Design) -> str:
        """The treated. But those who start from another arm than the reference are not those."""
        resting = design.study.pattern.resting
        if design.treatment.kind == "dose" or (resting is not None and np.any(resting)):
            return "all"
        return "treated"

    def placebo_rows(self, fitted: Stage, course: Stage) -> Stage:
        return course

    def placebo(self, stage: Stage, lag: int) -> Stage:
        return pre_trend(stage, lag)

    def words(self) -> str:
        return "parallel trends"

    def caveat(self) -> str:
        return f"This assumes {_ASSUMPTION}"

    def methods(self, design: Design, label: Label) -> str:
        sentences = [
            self._what_was_added(design, label),
            f"We assumed {_ASSUMPTION}.",
            "This allows for hidden, lasting traits of the subjects (Shahn et al., 2022).",
        ]
        if design.population == "treated":
            sentences.append(f"Averages are over the {design.study.treated_visits}.")
        sentences.append(
            "The estimate is consistent if either of the two models is right, and the model for "
            "the effect is right too."
        )
        return " ".join(sentences)

    def notes(self, design: Design, label: Label) -> list[str]:
        return [f"We assumed {_ASSUMPTION}.", self._what_was_added(design, label)]

    def left_out(self, design: Design) -> dict[str, int]:
        reasons = {STARTED: "after the start of treatment", NOT_COMPARED: NOT_COMPARED}
        return {
            reasons.get(step, f"{step} (they serve only as history)"): rows
            for step, (rows, _) in design.flow.lost.items()
            if rows and step.startswith((NO_HISTORY, *reasons))
        }

    def added_terms(self) -> tuple[str, ...]:
        return self.added

    def key_to(self, terms: Iterable[str]) -> list[str]:
        shown = " ".join(terms)
        meanings = [meaning for code, meaning in _CODES.items() if code in shown]
        return [f"Here {listed(meanings)}."] if meanings else []

    def _what_was_added(self, design: Design, label: Label) -> str:
        outcome = label(design.outcome.name)
        sentence = f"The outcome was the change in {outcome} since the visit before"
        if not (added := list(self._additions(design, label))):
            return f"{sentence}."
        models = "the treatment-free model"
        if any(design.columns[k].term in self.added for k in design.propensity):
            models += " and the propensity"
        return f"{sentence}. For that, these were added to {models}: {'; '.join(added)}."

    def _additions(self, design: Design, label: Label) -> Iterator[str]:
        added = {code: design.factors[code].variables for code in self.added}
        yield from (words for code, words in _TIMES.items() if code in added)
        previous = [v for code in added if code.startswith("previous(") for v in added[code]]
        if previous:
            yield f"the previous visit's {listed(map(label, previous))}"
        lags = {c: int(m[1]) for c in added if (m := re.fullmatch(r"earlier\(.*, (\d+)\)", c))}
        if not lags:
            return
        treatments = f"{label(design.treatment.name)} at {_last(max(lags.values()))}"
        if crossed := [lag for code, lag in lags.items() if added[code]]:
            treatments += f", times each candidate at {_last(max(crossed))}"
        yield treatments


def _last(count: int) -> str:
    return "the last visit" if count == 1 else f"the last {count} visits"
