"""Rules that look ahead: the recursion with d = the arm of the best selected blip, less its cost.

Stage k then decides for k visits left, given that the later decisions are the best (Robins 2004).
A cost comes off V, as today's treatment also changes what later ones will cost.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
from statsmodels.genmod.cov_struct import Independence

from ..._data.design import Design
from ..._data.links import Link
from ..._data.panel import Panel
from ..._fitting.fitted import FittedModel
from ..._fitting.repeating import concluded, repeat
from ..._stage.stage import Stage
from ..._study.identification import Topic
from ..._study.timeline import UNPLANNED
from ..._utils.checks import Array
from ..._utils.errors import EstimationError
from ..._utils.partitions import Partitions
from ..._utils.warnings import ExtrapolationWarning, Finding, remark, warning
from ..analysis import Analysis, required
from ..courses.doubts import attrition
from ..courses.drift import drift, unfollowed_drift
from ..courses.recursion import (
    Policy,
    Recursion,
    Step,
    Values,
    following,
    mean_value,
    without_constants,
)
from ..courses.setup import Plan, Setup, Widening, check_length, set_up
from ..effects.means import StandardizedMeans
from ..estimates import EffectSummary, Estimates, pooled
from . import tuning
from .folds import held_out
from .gains import Evaluator, Gains, compared, joined_worth, one_visit_gains
from .rule import Aim, Regime, Rule, read_costs, rule_of, with_costs

_ROUNDING = 1e-9  # of the outcome's spread: all that a rule which treats nobody can lose


def _panel(step: Step) -> Panel:
    return step.targets.panels.parts[0]


def _columns(panel: Panel, arms: Any) -> Array:
    return 1.0 * (np.arange(1, len(panel.treatment) + 1)[:, None] == arms)


def _less_costs(values: Values, aim: Aim, design: Design, assigned: Array | None = None) -> Values:
    """Those of the treatments `assigned` where there is a choice, by default of those given."""
    (panel,) = values.panels.parts
    given = (
        panel.treatment
        if assigned is None
        else np.where(panel.is_eligible, assigned, panel.treatment)
    )
    costs = aim.sign * (given * aim.of_rows(panel)).sum(axis=0) / design.outcome.unit
    return values._replace(panels=Partitions([replace(panel, outcome=panel.outcome - costs)]))


def _net_of_costs(decide: Callable[[int, list[Step]], Any], aim: Aim, design: Design) -> Policy:
    """`decide` gives each imputation's arms at stage k."""

    def policy(k: int, steps: list[Step]) -> list[Values]:
        found = []
        for step, arms in zip(steps, decide(k, steps), strict=True):
            assigned = _columns(_panel(step), arms)
            found.append(_less_costs(step.values(assigned), aim, design, assigned))
        return found

    return policy


def _selected_rule(recursion: Recursion, steps: list[Step], aim: Aim) -> Rule:
    is_refitted = recursion.fitted.refitted and not steps[0].choice.refitted
    return rule_of([step.choice.refit() if is_refitted else step.choice for step in steps], aim)


def _best_arms(rule: Rule, steps: list[Step]) -> list[Array]:
    return [rule.benefits(_panel(step)).argmax(axis=0) for step in steps]


def _learn(recursion: Recursion, horizon: int, aim: Aim) -> tuple[list[Rule], list[Finding]]:
    """Each stage's rule, and any doubts.

    Where every visit has an outcome, a total holds each shorter one. So a stage keeps the modifiers
    of those before it, which its own fewer rows and noisier target might not show.
    """
    rules, findings = list[Rule](), list[Finding]()

    def best(k: int, steps: list[Step]) -> list[Array]:
        rules.append(_selected_rule(recursion, steps, aim))
        findings.extend([*attrition(recursion, steps[0]), *steps[0].findings])
        if recursion.is_planned.all():
            recursion.keep(rules[-1].table, rules[-1].params)
        return _best_arms(rules[-1], steps)

    best(horizon, recursion.last(horizon, _net_of_costs(best, aim, recursion.design)))
    return rules, findings


def _worth(recursion: Recursion, horizon: int, arms: Array, aim: Aim) -> list[Estimates]:
    """In each imputation: that of treating nobody, of the rule, as given, and of each arm for all.

    `arms` is the rule's, shaped (imputations, visits left, rows).
    """
    design, (windows,) = recursion.design, recursion.windows[0].parts
    evaluator = Evaluator(aim, windows.starts, corrects=False)

    def under(decisions: Array) -> list[StandardizedMeans]:
        policy = _net_of_costs(lambda k, steps: decisions[:, k - 1], aim, design)
        pairs = zip(recursion.last(horizon, policy), decisions[:, -1], strict=True)
        return [evaluator.worth(step.full, first) for step, first in pairs]

    never, *always = (
        under(np.full(arms.shape, arm)) for arm in range(len(design.treatment.levels))
    )
    net = None if recursion.span.once else partial(_less_costs, aim=aim, design=design)
    as_given = [evaluator.worth(step.full, None) for step in recursion.alone(horizon, net)]
    return list(map(joined_worth, zip(never, under(arms), as_given, *always, strict=True)))


def looking_ahead(
    analysis: Analysis,
    horizon: int,
    aim: Aim,
    costs: Sequence[Widening],
    rng: Any,
    tick: Callable[[], Any],
) -> tuple[Regime, Gains]:
    """`costs` gives a stage's rows theirs."""
    analysis.fitted.design.study.identification.require(Topic.LOOKING_AHEAD)

    def set_up_for(units: Array | None, periods: Sequence[Widening] = ()) -> Setup:
        course = set_up(analysis, Plan(total=True), [*costs, *periods], units)
        # A cost can take V below 0, where no ratio exists.
        link = Link() if aim.cost != 0 and not analysis.fitted.design.link.is_linear else None
        return course._replace(recursion=replace(course.recursion, later_link=link, tick=tick))

    recursion, _, _, doubts = set_up_for(None)
    check_length(recursion, horizon, f"horizon is {horizon:,}")
    if periods := drift(recursion):  # the gains allow for it, but a rule can read only candidates
        doubts = [*doubts, unfollowed_drift("the rule may gain less than it could")]
    rules, findings = _learn(recursion, horizon, aim)
    panels = [stage.panels.parts[0] for stage in recursion.stages]
    folds, benefits, remarks = held_out(
        panels, lambda u: _learn(set_up_for(u).recursion, horizon, aim)[0], rng
    )
    judged = np.flatnonzero(folds[panels[0].units.starts[:-1]] >= 0)
    arms = benefits.argmax(axis=2)[..., folds >= 0]
    found = _worth(set_up_for(judged, periods).recursion, horizon, arms, aim)
    gains = compared(
        [each.noting([*doubts, *findings, *remarks]) for each in found], np.empty((3, 0))
    )
    return Regime(rules, horizon, recursion.span.once), gains


def _later_effects(analysis: Analysis, aim: Aim, costs: Sequence[Widening]) -> EffectSummary | None:
    """Per visit, on the next visits' total: of the rule's treatments, and of those it withholds."""
    recursion = set_up(analysis, Plan(total=True, by_starts=False), costs).recursion
    length = min(tuning.LOOK_AHEAD, len(recursion.planned))
    if length < 2 or not recursion.planned.all():
        return None
    reference = np.zeros((len(recursion.design.treatment_columns), 1))
    lasts = recursion.last(length, following([reference] * len(recursion.stages)))
    rule, found = _selected_rule(recursion, recursion.first_steps, aim), []
    for first, last in zip(recursion.first_steps, lasts, strict=True):
        panel, rows = _panel(first), Partitions[Array]([_panel(last).weights > 0])
        benefits = rule.benefits(panel)
        policies = (0, benefits.argmax(axis=0), 1 + benefits[1:].argmax(axis=0))
        means = (
            mean_value(s.values(_columns(panel, arms)), rows)
            for s in (last, first)
            for arms in policies
        )
        steps = (
            aim.sign * recursion.design.outcome.unit * np.kron([1, -1], np.diff(np.eye(3), axis=0))
        )
        found.append(reduce(Estimates.joined, means).combined(steps))
    return pooled(found)


def short_sighted(
    analysis: Analysis, aim: Aim, costs: Sequence[Widening], gain: float
) -> list[Finding]:
    """Whether the next visits clearly undo a rule's `gain`, or reward what it withholds."""
    if not analysis.fitted.design.study.identification.covers(Topic.LOOKING_AHEAD):
        return []
    try:
        later = _later_effects(analysis, aim, costs)
    except EstimationError as error:
        return [
            remark("later-unchecked", f"The rule's effect on later visits was not checked. {error}")
        ]
    if later is None:
        return []
    losses = later.values * [-1, 1]
    least = max(tuning.MATERIAL_LOSS * gain, _ROUNDING * analysis.fitted.design.outcome.unit)
    if not (is_clear := losses > np.maximum(tuning.CLEAR_LOSS_Z * later.errors, least)).any():
        return []
    what = (
        "its treatments then lose"
        if is_clear[0]
        else "the treatments that it withholds would then gain"
    )
    message = (
        f"This rule is short-sighted. It gains {gain:.3g} at each visit, but {what} "
        f"{losses[is_clear.argmax()]:.3g} over the next visits. Pass horizon= for a rule that "
        "looks ahead."
    )
    return [warning(ExtrapolationWarning, "short-sighted", message)]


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


def treatment_rule(
    analysis: Analysis, horizon: int, sign: int, cost: Any, rng: Any, tick: Callable[[], Any]
) -> tuple[Regime, Gains]:
    stage, design = analysis.stages[0], analysis.fitted.design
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
    named, given = read_costs(design, cost)
    aim = Aim(sign, named)
    costs = [partial(with_costs, given)] if aim.varies else []
    once, (panel,) = design.study.pattern.is_kept, analysis.courses[0].stage.panels.parts
    has_unplanned = panel.measured is not None and np.any(panel.measured == UNPLANNED)
    if once and horizon == 1 and (has_unplanned or design.study.can_end):
        # A mean over the visits that have an outcome would not value the decision.
        horizon = 1 + int(np.flatnonzero(set_up(analysis, Plan()).recursion.planned)[-1])
    if horizon > 1:
        return looking_ahead(
            analysis, horizon, aim._replace(times=horizon if once else 1), costs, rng, tick
        )
    judged = analysis
    for each in costs:
        judged = _on(
            analysis, analysis.fitted, [each(v.stage, v.source) for v in analysis.versions]
        )
    judged = _decided_once(judged) if once else judged
    gains = one_visit_gains(judged, aim, rng, tick)
    doubts = [] if once else short_sighted(analysis, aim, costs, gains.values.values[0])
    values = replace(gains.values, findings=(*gains.values.findings, *doubts))
    rule = Rule(judged.fitted.coefficients, judged.fitted.selection.params, aim)
    return Regime([rule], 1, once), gains._replace(values=values)
