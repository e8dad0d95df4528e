"""An instrument Z as an identification: what it fits, what it refuses, and its words.

The equation keeps X = [F, A H], and takes D = [F, (Z - pi) H], where pi = E[Z | covariates]. So all
that concerns the propensity is done on the stage that has Z as its treatment, its `assignment`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._attendance.visits import last_number
from ..._data.design import Design
from ..._data.panel import Panel
from ..._stage.rows import ModelRows
from ..._stage.stage import Stage
from ..._study.identification import Identification, Label, Topic
from ..._utils.checks import Array, known
from ..._utils.partitions import Partitions
from ..no_confounding import NoConfounding
from .checks import check_instrument, facts_of
from .throughout import check_subgroups, throughout

_HERE = "With an instrument, the treatment that was taken is confounded"
_NOT_ALL = f"{_HERE}, and its effect is known only among those who took it"
_REFUSALS = {
    Topic.MEAN_OUTCOMES: f"{_NOT_ALL}, so there is no mean outcome had everyone taken it. See "
    "average_effect(), and first_stage() for the offer's own effect.",
    Topic.STRATEGIES: f"{_NOT_ALL}, so strategies for everyone cannot be compared. "
    "sustained_effects() compares always with never.",
    Topic.RULES: f"{_NOT_ALL}, so a rule for everyone cannot be valued. See individual_effects().",
    Topic.PROPENSITIES: f"{_HERE}, so it has no propensity to weight by, and no overlap. Use "
    "over='treated', and average_effect(by=) to check the rows' effects.",
    Topic.WORKING_CORRELATION: "With an instrument the fit always uses independence, so there is "
    "no structure to choose.",
    Topic.EVENTS: "After the first visit, an instrument is no longer random among those who have "
    "not had an event that ends follow-up. Give each subject one row, with whether they had the "
    "event by some time.",
    Topic.HIDDEN_CONFOUNDING: "An instrument allows for hidden confounding of the treatment.",
    Topic.SENSITIVITY: "The bounds are for a hidden confounder of the treatment, and an instrument "
    "allows for any such already. What it needs, no bound here tests: that it changes the outcome "
    "only through the treatment.",
    Topic.THE_PAST: "With an instrument, earlier treatments and outcomes need no adjusting for, "
    "and may follow the offer. Leave history= out.",
}


@dataclass(frozen=True)
class Instrument(Identification):
    """Its column's `variable`. It `is_once` if no subject's changes, and `is_one_sided` if nobody
    took the treatment without the offer.
    """

    variable: str = "the instrument"
    is_once: bool = False
    is_one_sided: bool = False

    name = "instrument"
    refusals = _REFUSALS
    first_placebo_lag = NoConfounding.first_placebo_lag
    placebo_outcomes = "older outcomes"
    placebo_advice = "Older history predicts the instrument, so it may not be as good as random."

    def with_terms(self, versions: list[ModelRows]) -> list[ModelRows]:
        whole = (versions[0].course or versions[0]).stage
        found = Instrument(known(whole.design.instrument).name, *facts_of(whole))
        check_instrument(versions[0].stage, found.is_once)
        if found.is_once and not whole.design.study.pattern.has_fixed_arms:
            n_visits = 1 + last_number(whole.panels)
            found = Throughout(found.variable, True, found.is_one_sided, n_visits)
        versions = [rows.assuming(found) for rows in versions]
        if isinstance(found, Throughout):
            versions = [
                replace(rows, stage=throughout(rows, np.ones), course=rows.course or rows)
                for rows in versions
            ]
        return [rows.like(versions[0]) for rows in versions]

    def assignment(self, stage: Stage) -> Stage:
        return stage.assignment(NoConfounding(stage.settings.known_scores))

    def learned(self, stage: Stage, learn: Callable[[Stage], Stage]) -> Stage:
        """On the offer's own effect, since a regression on the treatment is confounded."""
        found, own = learn(self.assignment(stage)), stage.design
        names = ["columns", "factors", "treatment_free", "propensity", "time"]
        names += ["blip", "blip_treatments", "thin"]  # without the candidates that are too thin
        design = own.revised(**{name: getattr(found.design, name) for name in names})
        return stage.with_design(design).noting(*found.remarks)

    def population(self, design: Design) -> str:
        return "all" if design.treatment.kind == "dose" else "treated"

    def placebo_rows(self, fitted: Stage, course: Stage) -> Stage:
        offer = self.assignment(fitted)
        return offer.design.study.identification.placebo_rows(offer, offer)

    def placebo(self, stage: Stage, lag: int) -> Stage:
        return NoConfounding().placebo(self.assignment(stage), lag)

    def words(self) -> str:
        return f"that {self.variable} is an instrument"

    def _assumptions(self, label: Label = str) -> str:
        return (
            f"that {label(self.variable)} is as good as random given the covariates, and changes "
            "the outcome only by changing the treatment that is taken"
        )

    def caveat(self) -> str:
        return f"This assumes {self._assumptions()}"

    def scope(self, design: Design, label: Label) -> list[str]:
        offer = label(self.variable)
        if self.is_one_sided:
            return [f"Nobody was treated without {offer}, so that is the effect among the treated."]
        if design.treatment.kind == "dose" or known(design.instrument).kind == "dose":
            return [f"That is the effect among those whose treatment {offer} moves."]
        return [
            f"Some were treated without {offer}, so that is the effect among those whom it moves "
            "to take the treatment (the compliers), if it moves nobody the other way. It is that "
            "among all the treated if the others respond alike."
        ]

    def methods(self, design: Design, label: Label) -> str:
        return " ".join(
            [
                *self.notes(design, label),
                "The estimate is consistent if the model for the effect is right, and either that "
                "for the instrument or that for the outcome. An average's interval is the set that "
                "the score test does not reject (Anderson and Rubin, 1949), so it holds although "
                "the instrument is weak.",
            ]
        )

    def notes(self, design: Design, label: Label) -> list[str]:
        return [f"We assumed {self._assumptions(label)}.", *self.scope(design, label)]


@dataclass(frozen=True)
class Throughout(Instrument):
    """An offer made once, and a treatment that changes over up to `n_visits`."""

    n_visits: int = 1

    refusals = _REFUSALS | {
        Topic.PREDICTIONS: "The fit is of the effect of taking the treatment throughout, and "
        "predicts no visit's outcome. get_effect() gives that effect for new rows."
    }

    def check_subgroups(self, panels: Partitions[Panel], codes: Partitions[Array]) -> None:
        check_subgroups(panels, codes)

    def headline(self) -> str:
        return f"Effect of treatment throughout, at visit {self.n_visits}"

    def scope(self, design: Design, label: Label) -> list[str]:
        what = (
            f"The effect is that of treatment at all {self.n_visits} visits against none, on the "
            "last one's outcome. It takes each visit's treatment to add an amount that depends "
            "only on how long ago it was."
        )
        return [what, *super().scope(design, label)]
