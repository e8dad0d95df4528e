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

from ..._attendance.trends import levels_error
from ..._data.design import Design
from ..._data.links import Link
from ..._data.panel import Panel
from ..._fitting.fitted import FittedModel
from ..._fitting.repeating import concluded, repeat
from ..._snmm.course import changes_of
from ..._stage.stage import Stage
from ..._utils.checks import Array
from ..._utils.errors import EstimationError
from ..._utils.partitions import Partitions
from ..._utils.warnings import ExtrapolationWarning, Finding, remark, warning
from ..analysis import Analysis, required
from ..courses.doubts import attrition, first_decisions
from ..courses.drift import drift, unfollowed_drift
from ..courses.recursion import Recursion, Step, Values, mean_value, without_constants
from ..courses.setup import Plan, Setup, Widening, check_length, is_terminal, set_up, whole_rows
from ..estimates import EffectSummary, Estimates, pooled
from .folds import held_out
from .gains import Gains, compared, one_visit_gains
from .rule import Aim, Regime, Rule, read_costs, rule_of, with_costs

_LOOK_AHEAD = 3  # visits, today's included; effects on further ones are too noisy to warn of
_CLEAR = 3.2  # standard errors, which chance exceeds once in 1,400 times
_ROUNDING = 1e-9  # of the outcome's spread: all that a rule which treats nobody can lose
_MATERIAL = 0.5  # of the rule's gain; later effects beyond that leave too little of it

# Each imputation's arms at stage k, from its steps.
Policy = Callable[[int, list[Step]], list[Array]]


def _panel(step: Step) -> Panel:
    return step.targets.panels.parts[0]


def _columns(panel: Panel, arms: Any) -> Array:
    return 1.0 * (np.arange(1, len(panel.treatment) + 1)[:, None] == arms)


def _less_costs(values: Values, assigned: Array, aim: Aim, design: Design) -> Values:
    (panel,) = values.panels.parts
    given = np.where(panel.is_eligible, assigned, panel.treatment)
    costs = aim.sign * (given * aim.of_rows(panel)).sum(axis=0) / design.outcome.unit
    return values._replace(panels=Partitions([replace(panel, outcome=panel.outcome - costs)]))


def _net_values(step: Step, arms: Any, aim: Aim, design: Design) -> Values:
    assigned = _columns(_panel(step), arms)
    return _less_costs(step.values(assigned), assigned, aim, design)


def _follow(recursion: Recursion, horizon: int, policy: Policy, aim: Aim) -> list[Values]:
    """V at the horizon, net of costs."""
    steps = recursion.alone(horizon) if recursion.once else recursion.first_steps
    for k in range(horizon if recursion.once else 1, horizon + 1):
        pairs = zip(steps, policy(k, steps), strict=True)
        values = [_net_values(step, arms, aim, recursion.design) for step, arms in pairs]
        steps = recursion.step(steps, values, k + 1) if k < horizon else steps
    return values


def _as_given(recursion: Recursion, horizon: int, aim: Aim) -> list[Values]:
    values = recursion.first_targets
    for k in range(1, horizon + 1):
        values = values if k == 1 else recursion.next_targets(values, k)
        if k < horizon and recursion.once:
            continue
        values = [
            _less_costs(v, v.panels.parts[0].treatment, aim, recursion.design) for v in values
        ]
    return values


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

    _follow(recursion, horizon, best, aim)
    return rules, findings


def _gains(
    recursion: Recursion, horizon: int, arms: Array, aim: Aim
) -> tuple[list[Estimates], Array]:
    """Over never treating: the rule's, that of treatment as given, and each arm's for all.

    `arms` is the rule's, shaped (imputations, visits left, rows). Also gives the shares of first
    visits that they treat.
    """
    (panel,) = recursion.stages[0].panels.parts
    never, *always = (
        _follow(recursion, horizon, lambda k, steps, arm=arm: [arm] * len(steps), aim)  # type: ignore[misc]
        for arm in range(1 + len(panel.treatment))
    )
    rule = _follow(recursion, horizon, lambda k, steps: list(arms[:, k - 1 - horizon]), aim)
    policies, firsts = (
        [never, rule, _as_given(recursion, horizon, aim), *always],
        first_decisions(panel),
    )
    gains = (
        aim.sign
        * recursion.design.outcome.unit
        * (np.eye(len(policies)) - np.eye(len(policies))[0])[1:]
    )
    found = [
        reduce(Estimates.joined, (mean_value(v, Partitions([firsts])) for v in each)).combined(
            gains
        )
        for each in zip(*policies, strict=True)
    ]
    treated = np.array([(arms[:, -1] > 0).mean(axis=0), panel.treatment.any(axis=0)])
    return found, np.append(np.average(treated, 1, panel.weights * firsts), np.ones(len(always)))


def looking_ahead(
    analysis: Analysis,
    horizon: int,
    aim: Aim,
    costs: Sequence[Widening],
    rng: Any,
    tick: Callable[[], Any],
) -> tuple[Regime, Gains]:
    """`costs` gives a stage's rows theirs."""
    if analysis.fitted.design.attendance.differenced:
        raise levels_error("A rule that looks ahead", "use horizon=1, and see sustained_effects()")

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
    found, shares = _gains(
        set_up_for(judged, periods).recursion,
        horizon,
        benefits.argmax(axis=2)[..., folds >= 0],
        aim,
    )
    values, shown = compared(
        [each.noting([*doubts, *findings, *remarks]) for each in found], len(shares)
    )
    return Regime(rules, horizon, recursion.once), Gains(
        values, shares[shown], int(shown[1]) - 1, np.empty((3, 0))
    )


def _later_effects(analysis: Analysis, aim: Aim, costs: Sequence[Widening]) -> EffectSummary | None:
    """Per visit, on the next visits' total: of the rule's treatments, and of those it withholds."""
    recursion = set_up(analysis, Plan(total=True, by_starts=False), costs).recursion
    if (
        not recursion.is_planned.all()
        or (length := min(_LOOK_AHEAD, len(recursion.is_planned))) < 2
    ):
        return None
    reference = np.zeros((len(recursion.design.treatment_columns), 1))
    *_, lasts = recursion.run(length, [reference] * len(recursion.stages))
    rule, found = _selected_rule(recursion, recursion.first_steps, aim), []
    for first, last in zip(recursion.first_steps, lasts, strict=True):
        benefits, rows = (
            rule.benefits(panel := _panel(first)),
            Partitions[Array]([_panel(last).weights > 0]),
        )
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
    if analysis.fitted.design.attendance.differenced:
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
    least = max(_MATERIAL * gain, _ROUNDING * analysis.fitted.design.outcome.unit)
    if not (is_clear := losses > np.maximum(_CLEAR * later.errors, least)).any():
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
    return replace(panel, columns=panel.columns[:, panel.spread(panel.starts[:-1])])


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
    costs = [partial(with_costs, given)] * aim.varies
    whole = whole_rows(analysis)[0].stage
    once = changes_of(whole.panels).never_changes
    (panel,) = whole.panels.parts
    is_plain = panel.measured is None or panel.measured.all()
    if once and horizon == 1 and (not is_plain or design.attendance.death or is_terminal(analysis)):
        # A mean over the visits that have an outcome would not value the decision.
        horizon = 1 + int(np.flatnonzero(set_up(analysis, Plan()).recursion.is_planned)[-1])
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
