"""No unmeasured confounding: given the covariates, each treatment is as good as randomised.

Its placebo outcome is the mean of the subject's older residuals. Those come from a model without
earlier outcomes, which would take up much of a lasting trait.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._data.design import Design
from .._data.formula.derived import Past
from .._data.panel import Panel
from .._snmm.course import has_started
from .._snmm.equation import Equation
from .._stage.stage import Stage
from .._study.identification import Identification, Label
from .._utils.checks import Array
from .._utils.errors import EstimationError

_NUISANCES = ("treatment_free", "propensity")


@dataclass(frozen=True)
class NoConfounding(Identification):
    """`is_randomised` says that the caller gave the chances of treatment."""

    is_randomised: bool = False

    name = "no confounding"
    first_placebo_lag = 2  # the last visit's outcome is often adjusted for, and then shows nothing
    placebo_outcomes = "older outcomes"
    placebo_advice = (
        "Older history predicts treatment beyond what the model adjusts for, as a hidden, lasting "
        "trait would, so the effects may be biased. Adjust for more history with add_lags(), or "
        "fit with assume='parallel_trends'."
    )

    def population(self, design: Design) -> str:
        """Few have a changing treatment at first, and Cox's model too slights that time."""
        study = design.study
        is_changing = not study.pattern.has_fixed_arms and design.treatment.kind != "dose"
        return "overlap" if study.timeline.periods is not None and is_changing else "all"

    def placebo_rows(self, fitted: Stage, course: Stage) -> Stage:
        if fitted.settings.classifier is None:
            return fitted
        return fitted.with_rows(fitted.design, fitted.treated.panels)

    def placebo(self, stage: Stage, lag: int) -> Stage:
        stage = _without_older_past(stage)
        design, panels, study = stage.design, stage.treated.panels, stage.design.study
        if study.pattern.is_kept:
            raise EstimationError(
                f"The treatment {design.treatment.name!r} never changes within a subject, so no "
                "outcome in the data came before it."
            )
        if study.copies_outcome_of_a_course:
            raise EstimationError(
                f"{design.outcome.name!r} is one final outcome, so none came before a treatment."
            )
        if study.outcome.ends_follow_up:
            raise EstimationError(
                f"{design.outcome.name!r} is an event that ends follow-up, so its earlier values "
                "are all 0, and there is nothing to compare."
            )
        solution = stage.with_rows(_without_earlier_outcomes(design), panels).solve()
        fit = (solution.working.products.equation, solution.params, study.pattern.resting)
        past = Stage(design, panels.map(_older_residuals, lag, *fit), stage.settings)
        # The propensity is fitted to the rows that remain, but a classifier is not run again.
        return past.unscored() if stage.settings.classifier is None else past

    def words(self) -> str:
        return "randomisation with known chances" if self.is_randomised else "no hidden confounding"

    def caveat(self) -> str:
        if self.is_randomised:
            return "This takes the treatment as randomised, with the probabilities that were given"
        return "This assumes that no confounder is left out"

    def methods(self, design: Design, label: Label) -> str:
        if self.is_randomised:
            return "As treatment was assigned with known chances, that model need not be right."
        return (
            "The estimate is consistent if either of the two models is right, the model for the "
            "effect is right, and no confounder is unmeasured."
        )


def _is_older_past(column: Past, design: Design) -> bool:
    """A running mean, or the last value of the caller's own lag of the outcome."""
    if column.role == "last" and column.source in design.columns:
        variables = design.variables([design.columns.index(column.source)])
        return not set(design.earlier_outcomes).isdisjoint(variables)
    return column.role == "mean"


def _without_older_past(stage: Stage) -> Stage:
    """What the fit added of it would hide a trait from the test, though its bias stays."""
    design = stage.design
    gone = [design.columns.index(each) for each in design.past if _is_older_past(each, design)]
    if not gone:
        return stage
    models = {name: np.setdiff1d(getattr(design, name), gone) for name in _NUISANCES}
    return Stage(design.without_modifiers(gone).revised(**models), stage.panels, stage.settings)


def _without_earlier_outcomes(design: Design) -> Design:
    earlier = set(design.earlier_outcomes)
    gone = [k for k in range(len(design.columns)) if earlier.intersection(design.variables([k]))]
    gone += [design.columns.index(each) for each in design.past if each.of_outcome]
    untreated = np.setdiff1d(design.treatment_free, gone)
    return design.without_modifiers(gone).revised(treatment_free=untreated)


def _older_residuals(
    panel: Panel, lag: int, equation: Equation, params: Array, resting: Array | None
) -> Panel:
    """The mean of the subject's residuals from `lag` visits back and earlier."""
    design, number = equation.coefficients.design, panel.visits.number
    fitted = equation.means(panel.columns, panel.treatment, panel.offset, params)
    residuals = (design.raw_outcome(panel.outcome) - fitted) / design.outcome.unit
    own = np.array([residuals, np.ones(panel.n_rows)]) * (panel.weights > 0)
    sums = panel.sum_before(own)
    for rows_back in range(1, lag):
        is_recent = (panel.positions >= rows_back) & (number - np.roll(number, rows_back) < lag)
        sums -= np.roll(own, rows_back, axis=1) * is_recent
    total, count = sums
    usable = count > 0 if resting is None else (count > 0) & ~has_started(panel, resting)
    outcome = total / np.maximum(count, 1)
    return replace(panel, outcome=outcome, weights=panel.weights * usable, offset=None)
