"""How far a rule looks ahead: as far as the caller says, or else as the later visits call for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod.cov_struct import Independence

from ..._data.panel import Panel
from ..._fitting.fitted import FittedModel
from ..._fitting.repeating import concluded, repeat
from ..._stage.rows import required
from ..._stage.stage import Stage
from ..._study.identification import Topic
from ..._study.timeline import UNPLANNED
from ..._utils.errors import EstimationError
from ..._utils.warnings import ExtrapolationWarning, Finding, remark, warning
from ..analysis import Analysis
from ..courses.recursion import without_constants
from ..courses.setup import Plan, Widening, n_subjects_in, set_up
from . import tuning
from .gains import Gains, one_visit_gains
from .regimes import later_effects, looking_ahead
from .rule import Aim, Regime, Rule, read_costs, with_costs

_ROUNDING = 1e-9  # of the outcome's spread: all that a rule which treats nobody can lose

Found = tuple[Regime, Gains]


def _at_baseline(panel: Panel) -> Panel:
    return replace(panel, columns=panel.at_first(panel.columns))


def _decided_once(analysis: Analysis) -> Analysis:
    """The fit again, with each subject's first covariates at every visit."""
    stages = [
        Stage(
            each.design,
            each.panels.map(_at_baseline),
            replace(each.settings, struct=Independence()),
        ).unscored()
        for each in map(Stage.as_written, analysis.stages)
    ]
    choices = repeat(analysis.fitted, without_constants(stages), refit=True)
    return _on(analysis, concluded(analysis.fitted, choices), [choice.stage for choice in choices])


def _on(analysis: Analysis, fitted: FittedModel, stages: list[Stage]) -> Analysis:
    rows = [
        replace(required(v.rows), stage=s) for v, s in zip(analysis.versions, stages, strict=True)
    ]
    return (
        Analysis(fitted, rows[0])
        if fitted.imputations is None
        else Analysis(fitted, None, tuple(rows))
    )


def _noting(found: Found, finding: Finding) -> Found:
    regime, gains = found
    values = replace(gains.values, findings=(*gains.values.findings, finding))
    return regime, gains._replace(values=values)


class _Search(NamedTuple):
    """`costs` gives a stage's rows theirs."""

    analysis: Analysis
    aim: Aim
    costs: Sequence[Widening]
    rng: Any
    tick: Callable[[], Any]

    @property
    def is_once(self) -> bool:
        return self.analysis.fitted.design.study.pattern.is_kept

    @property
    def has_unplanned(self) -> bool:
        (panel,) = self.analysis.courses[0].stage.panels.parts
        return panel.measured is not None and bool(np.any(panel.measured == UNPLANNED))

    def for_one_visit(self) -> Found:
        judged = analysis = self.analysis
        for each in self.costs:
            stages = [each(version.stage, version.source) for version in analysis.versions]
            judged = _on(analysis, analysis.fitted, stages)
        judged = _decided_once(judged) if self.is_once else judged
        rule = Rule(judged.fitted.coefficients, judged.fitted.selection.params, self.aim)
        return Regime([rule], 1, self.is_once), one_visit_gains(
            judged, self.aim, self.rng, self.tick
        )

    def over(self, horizon: int) -> Found:
        can_end = self.analysis.fitted.design.study.can_end
        if horizon == 1 and self.is_once and (self.has_unplanned or can_end):
            # A mean over the visits that have an outcome would not value the decision.
            planned = set_up(self.analysis, Plan()).recursion.planned
            horizon = 1 + int(np.flatnonzero(planned)[-1])
        if horizon == 1:
            return self.for_one_visit()
        aim = self.aim._replace(times=horizon if self.is_once else 1)
        return looking_ahead(self.analysis, horizon, aim, self.costs, self.rng, self.tick)

    def furthest(self) -> int:
        """The longest horizon within the limit that enough subjects reach, at an outcome."""
        recursion = set_up(self.analysis, Plan(total=True)).recursion
        planned = 1 + np.flatnonzero(recursion.planned)
        planned = planned[planned <= max(tuning.MOST_HORIZON, planned[0])]
        runs = replace(recursion, windows=recursion.windows[:1]).as_given(int(planned[-1]))
        counts = np.array([n_subjects_in(targets[0]) for targets in runs])[planned - 1]
        return int(planned[counts >= tuning.REACHING_SHARE * counts.max()][-1])

    def short_sight(self, gain: float) -> str | None:
        """How the next visits clearly undo a rule's `gain`, or reward what it withholds."""
        if (later := later_effects(self.analysis, self.aim, self.costs)) is None:
            return None
        losses = later.values * [-1, 1]
        unit = self.analysis.fitted.design.outcome.unit
        least = max(tuning.MATERIAL_LOSS * gain, _ROUNDING * unit)
        if not (is_clear := losses > np.maximum(tuning.CLEAR_LOSS_Z * later.errors, least)).any():
            return None
        what = "its treatments then lose" if is_clear[0] else "those it withholds would then gain"
        return (
            f"A rule for one visit at a time gains {gain:.3g} there, but {what} "
            f"{losses[is_clear.argmax()]:.3g} over the next visits"
        )

    def as_far_as_needed(self) -> Found:
        study = self.analysis.fitted.design.study
        can_look = study.identification.covers(Topic.LOOKING_AHEAD)
        if study.pattern.has_fixed_arms or study.copies_outcome_of_a_course or not can_look:
            return self.over(1)
        found, reason = self.for_one_visit(), None
        try:
            if self.has_unplanned:
                reason = "Some visits' treatments have only a later outcome"
            elif (reason := self.short_sight(found[1].values.values[0])) is None:
                return found
            if (horizon := self.furthest()) == 1:
                raise EstimationError("Too few subjects have two visits in a row.")
            message = f"{reason}. So this rule looks {horizon} visits ahead."
            return _noting(self.over(horizon), remark("looks-ahead", message))
        except EstimationError as error:
            if reason is None:
                message = f"The rule's effect on later visits was not checked. {error}"
                return _noting(found, remark("later-unchecked", message))
            message = (
                f"{reason}. No rule that looks ahead could be found, so do not follow this one at "
                f"every visit. {error}"
            )
            return _noting(found, warning(ExtrapolationWarning, "short-sighted", message))


def treatment_rule(
    analysis: Analysis, horizon: int | None, sign: int, cost: Any, rng: Any, tick: Callable[[], Any]
) -> tuple[Regime, Gains]:
    stage, design = analysis.stages[0], analysis.fitted.design
    design.study.identification.require(Topic.RULES)
    if design.treatment.kind == "dose":
        raise ValueError(
            f"A rule chooses among arms, and {design.treatment.name!r} is a dose. Cut it into "
            "arms, or compare doses with get_effect(compare=) or compare_strategies()."
        )
    if stage.panels.lazy:
        raise ValueError(
            "A Dask DataFrame does not support treatment_rule, which repeats the fit on parts of "
            "the subjects. Fit data.compute(), or a sample of its subjects."
        )
    named, given = read_costs(design, analysis.versions[0].source, cost)
    aim = Aim(sign, named)
    costs = [partial(with_costs, given)] if aim.varies else []
    search = _Search(analysis, aim, costs, rng, tick)
    if horizon is not None:
        return search.over(horizon)
    regime, gains = search.as_far_as_needed()
    return replace(regime, is_chosen=True), gains
