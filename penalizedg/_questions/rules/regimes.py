"""Rules that look ahead: the recursion with d = the arm of the best selected blip, less its cost.

Stage k then decides for k visits left, given that the later decisions are the best (Robins 2004).
A cost comes off V, as today's treatment also changes what later ones will cost.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ..._data.design import Design
from ..._data.links import Link
from ..._data.panel import Panel
from ..._study.identification import Topic
from ..._utils.checks import Array
from ..._utils.partitions import Partitions
from ..._utils.warnings import Finding
from ..analysis import Analysis
from ..courses.doubts import attrition
from ..courses.drift import drift, unfollowed_drift
from ..courses.needs import memories, set_up_as_needed, the_past
from ..courses.recursion import (
    Policy,
    Recursion,
    Step,
    Values,
    following,
    mean_value,
)
from ..courses.setup import Plan, Setup, Widening, check_length, set_up
from ..effects.means import StandardizedMeans
from ..estimates import EffectSummary, Estimates, pooled
from . import tuning
from .folds import held_out
from .gains import Evaluator, Gains, compared, joined_worth
from .rule import Aim, Regime, Rule, rule_of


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
        return counting(set_up(analysis, Plan(total=True), [*widen, *periods], units))

    def counting(course: Setup) -> Setup:
        # A cost can take V below 0, where no ratio exists.
        link = Link() if aim.cost != 0 and not analysis.fitted.design.link.is_linear else None
        return course._replace(recursion=replace(course.recursion, later_link=link, tick=tick))

    course, widen = set_up_as_needed(analysis, Plan(total=True), [the_past, memories], costs)
    recursion, _, _, doubts = counting(course)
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


def later_effects(analysis: Analysis, aim: Aim, costs: Sequence[Widening]) -> EffectSummary | None:
    """Per visit, on the next visits' total: of the rule's treatments, and of those it withholds."""
    plan = Plan(total=True, by_starts=False)
    recursion = set_up_as_needed(analysis, plan, [the_past], costs)[0].recursion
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
