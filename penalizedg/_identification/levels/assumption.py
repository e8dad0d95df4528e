"""Subjects' own levels as an identification: what it fits, what it refuses, and its words."""

from dataclasses import dataclass

from ..._data.design import Design
from ..._stage.rows import ModelRows
from ..._stage.stage import Stage
from ..._study.identification import Identification, Label, Topic
from ..._utils.checks import listed
from ..._utils.errors import EstimationError
from .rows import with_levels

_ASSUMPTION = (
    "that whatever hidden confounds the effect is a lasting trait, which adds the same to all of a "
    "subject's outcomes, and that neither the treatment nor the outcome follows more than the "
    "last few visits"
)
_MOST_NAMED = 6  # lags, in a sentence
_HERE = "Each subject has a level of their own here"
_WITHOUT = (
    "For a fit without the levels, which a lasting trait may bias, use fit_adaptive(history=True) "
    "on a formula without a bar."
)
_NO_PLACEBO = (
    f"{_HERE}, which is estimated from earlier and later outcomes alike, so no outcome is left "
    "that could serve as a placebo."
)
_REFUSALS = {
    Topic.PREDICTIONS: f"{_HERE}, which new rows do not show, so they have no predicted outcome. "
    f"get_effect() gives their effects. {_WITHOUT}",
    Topic.STRATEGIES: f"{_HERE}, and a course from the first visit on leaves no other visits to "
    f"estimate it from. sustained_effects() compares always with never. {_WITHOUT}",
    Topic.LOOKING_AHEAD: f"{_HERE}, and a rule that looks ahead leaves too few other visits to "
    f"estimate it from. Use horizon=1, and see sustained_effects(). {_WITHOUT}",
    Topic.WORKING_CORRELATION: f"{_HERE}, which takes the place of a working correlation, so "
    "there is no structure to choose.",
    Topic.EVENTS: "An event that ends follow-up is 0 at every visit before a subject's last, so it "
    "shows no level of their own. Leave the bar out of the formula.",
    Topic.HIDDEN_CONFOUNDING: f"{_HERE}, which allows for hidden, lasting traits.",
    Topic.SENSITIVITY: f"{_HERE}, which allows for hidden, lasting traits. The bounds for other "
    f"hidden confounders do not hold for a comparison within subjects. {_WITHOUT}",
    Topic.THE_PAST: f"{_HERE}, and the last visit is adjusted for already. Running means would "
    "bias that fit. Leave history= out.",
}


@dataclass(frozen=True)
class OwnLevels(Identification):
    """`is_written` says that the formula asked for them, and not the adaptive fit."""

    is_written: bool = True

    name = "own levels"
    refusals = _REFUSALS
    fewest_starts = 1  # however few start, a treatment that never stops calls for parallel trends
    centres = True
    first_placebo_lag = 2
    placebo_outcomes = placebo_advice = ""

    def with_terms(self, versions: list[ModelRows]) -> list[ModelRows]:
        return with_levels(versions, self)

    def placebo_rows(self, fitted: Stage, course: Stage) -> Stage:
        raise EstimationError(_NO_PLACEBO)

    def placebo(self, stage: Stage, lag: int) -> Stage:
        raise EstimationError(_NO_PLACEBO)

    def words(self) -> str:
        return "no hidden confounding beyond each subject's own level"

    def caveat(self) -> str:
        return "This assumes that no confounder is left out, other than lasting traits"

    def methods(self, design: Design, label: Label) -> str:
        return (
            f"{self._what_was_done(design, label)} We assumed {_ASSUMPTION}. The estimate needs "
            "the models for the outcome and for the effect to be right, and its bias falls with "
            "the square of the number of visits."
        )

    def notes(self, design: Design, label: Label) -> list[str]:
        done = self._what_was_done(design, label)
        if not self.is_written:
            done += " history=True adjusts for the past without levels, and False for neither."
        absorbed = "The levels take the place of covariates that never change within a subject."
        return [done, f"We assumed {_ASSUMPTION}. {absorbed}"]

    def _what_was_done(self, design: Design, label: Label) -> str:
        opening = "Each subject"
        if not self.is_written:
            opening = (
                "Older history predicted both the treatment and the outcome, as a lasting trait "
                "would. So each subject"
            )
        sentences = [
            f"{opening} was given a level of their own, by centring within subjects, and the bias "
            "of a short panel was corrected by the half-panel jackknife."
        ]
        if lags := [label(each.name) for each in design.past if each.role == "last"]:
            if len(lags) > _MOST_NAMED:  # those of the covariates come last
                lags = [*lags[:_MOST_NAMED], "other last values"]
            sentences.append(
                f"For that, the fit was adjusted for {listed(lags)}: last(x) is x at the visit "
                "before, and last(x, 2) at the one before that."
            )
        if count := design.flow.n_unknown_past:
            sentences.append(
                f"So the effect is from the second visit on: {count:,} visits that had none "
                "recorded just before were left out."
            )
        return " ".join(sentences)
