"""The mean outcome under each of several strategies: the mean of V_k at subjects' first visits."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.design import Design
from ..._data.links import Link
from ..._snmm.treatment import with_reference
from ..._study.identification import Topic
from ..._utils.checks import Array
from ..._utils.errors import EstimationError
from ..._utils.partitions import Partitions
from ..._utils.warnings import (
    ExtrapolationWarning,
    Finding,
    InputWarning,
    remark,
    warning,
)
from ..analysis import Analysis
from ..courses import tuning
from ..courses.doubts import among_survivors, attrition, follower_counts, n_late, unfollowed
from ..courses.needs import memories, set_up_as_needed, the_past, the_visit
from ..courses.recursion import Recursion, Step, Values, following, mean_value
from ..courses.setup import (
    Plan,
    Setup,
    Widening,
    set_up,
    with_written_cells,
    without_decisions,
)
from ..courses.windows import Windows
from ..effects import outcomes
from ..effects.groupings import Grouping
from ..estimates import EffectSummary, Estimates, pooled
from ..risks.curves import numbers_at_risk, risk_curves
from .assigning import assigned_by, is_condition
from .lengths import length_of

_NO_RISK = 1e-10  # what the log odds leave of a risk of 0


@dataclass(frozen=True, eq=False)
class Comparison:
    """`means` run through any `subgroups`, the strategies and the `visits`. `effects` skip one.

    `measure` is "outcome", "share", "total" or "risk", and `scale` is the effects'. `times` has
    those of the visits, or the ends of their periods. `followers` counts the subjects behind each
    mean who had the strategy's treatments, or is None for a dose. For risks, `restricted` has each
    strategy's time without the event, and then each later one's less the first's.
    """

    design: Design
    names: list[Any]
    visits: list[int]
    measure: str
    means: EffectSummary
    effects: EffectSummary
    followers: Array | None
    findings: list[Finding]
    scale: Link
    times: list[Any]
    restricted: EffectSummary | None = None
    subgroups: pd.Index | None = None


class Question(NamedTuple):
    """The caller's `strategies`, by name, over `length` visits or `until` a time, or by default."""

    strategies: Mapping[Any, Any]
    length: int | None
    until: float | None
    scale: Link


def _starts(windows: Windows) -> Array:
    return windows.starts


def _given(windows: Windows) -> Array:
    return windows.panel.treatment


def _under(
    recursion: Recursion, assigned: list[Any] | None, visits: list[int]
) -> Iterator[tuple[list[Values], list[Finding]]]:
    """V in each imputation after each number of `visits`, and what its stages show."""
    if assigned is None:
        yield from ((v, []) for k, v in enumerate(recursion.as_given(visits[-1]), 1) if k in visits)
        return
    if recursion.span.once:
        stages: Iterable[tuple[int, list[Step]]] = ((k, recursion.alone(k)) for k in visits)
    else:
        stages = enumerate(recursion.run(visits[-1], following(assigned)), 1)
    findings: list[Finding] = []
    for k, steps in stages:
        findings += [*attrition(recursion, steps[0]), *steps[0].findings]
        if k in visits:
            yield following(assigned)(k, steps), findings


def _means(recursion: Recursion, assigned: list[Any] | None, visits: list[int]) -> list[Estimates]:
    """In each imputation and the caller's units, after each number of `visits`."""
    firsts, design = [each.map(_starts) for each in recursion.windows], recursion.design
    found = [
        [mean_value(*pair).noting(findings) for pair in zip(values, firsts, strict=True)]
        for values, findings in _under(recursion, assigned, visits)
    ]
    joined = (reduce(Estimates.joined, each) for each in zip(*found, strict=True))
    scale = design.outcome.unit * np.eye(len(visits))
    return [each.through(design.raw_outcome(each.values), scale) for each in joined]


def _arms(windows: Windows, assigned: Array) -> Array:
    return np.broadcast_to(with_reference(assigned).argmax(axis=0), windows.panel.n_rows)


def _strategy_means(
    widened: Callable[[Widening], Setup],
    recursion: Recursion,
    name: Any,
    assigned: Any,
    visits: list[int],
) -> list[Estimates]:
    """What a strategy decides for a row becomes a modifier, if the candidates do not span it.

    A blip holds the strategy's later treatments, which tend to be today's. So it can jump where the
    decision does, even if every visit's own effect is smooth.
    """
    design = recursion.design
    if assigned is None:
        return _means(without_decisions(recursion), None, visits)
    if design.treatment.kind == "dose":
        return _means(recursion, assigned, visits)
    arms = [
        each.map(_arms, d).persist() for each, d in zip(recursion.windows, assigned, strict=True)
    ]
    if len(np.unique(np.concatenate(arms[0].gather(np.unique)))) == 1:
        return _means(recursion, assigned, visits)
    cells = (Grouping(f"strategy {name!r}", list(design.treatment.levels), each) for each in arms)
    try:
        wider = widened(lambda stage, _: with_written_cells(stage, next(cells)))
        return _means(replace(wider.recursion, tick=recursion.tick), assigned, visits)
    except EstimationError as error:
        message = (
            f"The rows that {name!r} treats could not be given effects of their own, so the "
            f"candidates alone must tell them from the others. {error}"
        )
        return [
            each.noting([remark(f"smooth: {name}", message)])
            for each in _means(recursion, assigned, visits)
        ]


def _rising(means: Estimates) -> Estimates:
    """Each stage errs a little on its own, but a risk only rises."""
    return replace(
        means,
        values=np.maximum.accumulate(
            np.where(means.values > _NO_RISK, means.values.clip(max=1), 0)
        ),
    )


def _against_first(scale: Link, means: Estimates, count: int) -> Estimates:
    """`count` is the number of means that each strategy has. There is no ratio before any event."""
    others = np.arange(count, len(means.values))
    firsts, unit = others % count, np.eye(len(means.values))
    pairs = means.values[np.array([others, firsts])]
    is_void = np.any(pairs <= _NO_RISK, axis=0) & scale.is_ratio
    values, (up, down) = scale.compare(*np.where(is_void, 1.0, pairs))
    found = means.through(values, up[:, None] * unit[others] + down[:, None] * unit[firsts])
    void = np.where(is_void, np.nan, 1.0)
    return replace(
        found, values=values * void, influences=found.influences.map(np.multiply, void[:, None])
    )


def _dose_span(assigned: Array) -> tuple[float, float]:
    return assigned[0].min(initial=np.inf), assigned[0].max(initial=-np.inf)


def _doubts(
    course: Setup, name: Any, strategy: Any, assigned: Partitions[Array]
) -> Iterator[Finding]:
    design = course.recursion.design
    levels = list(design.treatment.levels)
    if is_condition(strategy, design) and len(levels) == 2 and levels != [0, 1]:
        message = f"Where a condition is true it gives {levels[1]!r}, and else {levels[0]!r}."
        yield remark("condition", message)
    if is_condition(strategy, design) and len(levels) == 2:
        used = np.unique(np.concatenate(assigned.gather(np.unique)))
        if len(used) == 1:
            message = f"The condition of {name!r} gives {levels[int(used[0])]!r} in every row."
            yield remark(f"constant: {name}", message)
    if design.treatment.kind == "dose":
        given, asked = (
            np.array(each.gather(_dose_span))
            for each in (course.recursion.windows[0].map(_given), assigned)
        )
        margin = tuning.DOSE_MARGIN * (given.max() - given.min())
        if (
            asked[:, 0].min() < given[:, 0].min() - margin
            or asked[:, 1].max() > given[:, 1].max() + margin
        ):
            message = (
                f"The strategy {name!r} asks for doses beyond those given, so its outcome is "
                "extrapolated by the formula alone."
            )
            yield warning(ExtrapolationWarning, f"far-dose: {name}", message)


def _remarks(analysis: Analysis, course: Setup) -> Iterator[Finding]:
    if course.resting is not None:
        message = (
            "The treatment never stops once it has started, so a strategy starts it at the first "
            "visit at which it says to treat."
        )
        if count := course.recursion.windows[0].total(n_late):
            message += (
                f" For {count:,} subjects, visits count from the first at which it could start."
            )
        yield remark("never-stops", message)
    if not course.recursion.design.study.outcome.ends_follow_up:
        yield from among_survivors(course.recursion)
    study, fitted = course.recursion.design.study, analysis.fitted
    if study.timeline.n_late > tuning.SOME_LATE * fitted.n_subjects:
        message = (
            f"The first rows of {study.timeline.n_late:,} subjects have a missing value, so their "
            "visits count from a later one. If a lag is what they lack, give add_lags a fill_value."
        )
        if study.can_end:
            yield warning(
                InputWarning,
                "late-start",
                f"{message} Whatever ended follow-up before then is not counted.",
            )
        else:
            yield remark("late-start", message)


def _risks(
    recursion: Recursion, as_given: Callable[[], Setup], assigned: dict[Any, Any], length: int
) -> tuple[list[list[Estimates]], list[int], list[Finding]]:
    """Each strategy's in each imputation, the visits that they are for, and any doubts.

    Between visits, the risk as given needs no model: it is a mean in the course `as_given`.
    """
    in_periods = recursion.design.study.timeline.periods is not None
    modelled = {name: each for name, each in assigned.items() if each is not None or in_periods}
    found, visits, findings = risk_curves(recursion, modelled, length)
    for name in assigned.keys() - modelled.keys():
        found[name] = _means(without_decisions(as_given().recursion), None, visits)
    return [found[name] for name in assigned], visits, findings


def _restricted(design: Design, means: Estimates, visits: list[int]) -> Estimates:
    """The area above each risk curve, and then each later one less the first.

    Over periods it is by trapezoids from a risk of 0. Else it counts the visits without the event.
    """
    widths, count = 1.0 * np.diff(visits, prepend=0), len(means.values) // len(visits)
    whole, periods = widths.sum(), design.study.timeline.periods
    if periods is not None:
        widths[-1] = 0.5
        widths, whole = widths * periods.width, whole * periods.width
    each = np.vstack([np.eye(count), np.eye(count)[1:] - np.eye(count)[0]])
    slopes = -np.kron(each, widths)
    return means.through(whole * each.sum(axis=1) + slopes @ means.values, slopes)


def _measure(analysis: Analysis, plan: Plan) -> str:
    """A risk is cumulative. A share is that of an outcome of 0 and 1 at one visit."""
    study = analysis.fitted.design.study
    if study.outcome.ends_follow_up:
        return "risk"
    if plan.total:
        return "total"
    is_yes_or_no = outcomes.measure(analysis) == "risk"
    return "share" if is_yes_or_no and not study.copies_outcome_of_a_course else "outcome"


def _set_up(
    analysis: Analysis, plan: Plan, widen: Sequence[Widening], measure: str
) -> tuple[Setup, list[Widening]]:
    if measure in ("risk", "share"):
        return set_up_as_needed(
            analysis, plan._replace(total=False, for_risks=True), [the_past], widen
        )
    return set_up_as_needed(analysis, plan, [the_past, memories, the_visit], widen)


def compare_strategies(
    analysis: Analysis,
    question: Question,
    plan: Plan,
    tick: Callable[[], Any],
    widen: Sequence[Widening] = (),
) -> Comparison:
    study, strategies = analysis.fitted.design.study, question.strategies
    study.identification.require(Topic.STRATEGIES)
    measure = _measure(analysis, plan)
    is_risk, (course, widen) = measure == "risk", _set_up(analysis, plan, widen, measure)
    recursion, design = replace(course.recursion, tick=tick), course.recursion.design
    versions = [(each.source, each.stage.panels) for each in analysis.courses]
    assigned = {
        name: None if each is None else [assigned_by(each, name, design, *v) for v in versions]
        for name, each in strategies.items()
    }
    at_risk = _numbers_at_risk(recursion, assigned)
    length = length_of(recursion, question.length, question.until, at_risk.min(axis=0))

    def widened(widening: Widening) -> Setup:
        return set_up(analysis, plan, [*widen, widening])

    findings = [*course.findings] if length > 1 else []
    if recursion.for_risks:
        as_given = partial(set_up, analysis, plan._replace(total=is_risk, for_risks=True), widen)
        by_strategy, visits, ending = _risks(recursion, as_given, assigned, length)
        if is_risk:
            by_strategy = [list(map(_rising, each)) for each in by_strategy]
        length, findings = visits[-1], [*findings, *ending]
    else:
        visits = (1 + np.flatnonzero(recursion.planned[:length])).tolist()
        by_strategy = [_strategy_means(widened, recursion, *e, visits) for e in assigned.items()]
    findings += _remarks(analysis, course)
    followers, rows = [], recursion.windows[0]
    for name, each in assigned.items():
        treatments = rows.map(_given) if each is None else each[0]
        counts = rows.total(follower_counts, treatments, length, from_first=True)
        followers.append(counts[np.array(visits) - 1, 0])
        if each is not None:
            findings += _doubts(course, name, strategies[name], each[0])
        if (
            each is not None
            and design.treatment.kind != "dose"
            and not (is_risk and study.pattern.has_fixed_arms)
        ):
            findings += unfollowed(counts, analysis.fitted.n_subjects, f"followed {name!r}")

    means = [reduce(Estimates.joined, each) for each in zip(*by_strategy, strict=True)]
    if is_risk:
        seen = np.column_stack([at_risk[:, np.array(visits) - 1].ravel(), means[0].counts[:, 1:]])
        means = [replace(each, counts=seen) for each in means]
    summary = pooled(means)
    effects = pooled(_against_first(question.scale, each, len(visits)) for each in means)
    return Comparison(
        design=replace(design, varying_weights=[], ranges={}),
        names=list(strategies),
        visits=visits,
        measure=measure,
        means=replace(summary, findings=()),
        effects=replace(effects, findings=()),
        followers=None if design.treatment.kind == "dose" else np.concatenate(followers),
        findings=list(dict.fromkeys([*findings, *summary.findings])),
        scale=question.scale,
        times=[study.timeline.time_of(k) for k in visits],
        restricted=pooled(_restricted(design, each, visits) for each in means) if is_risk else None,
    )


def _numbers_at_risk(recursion: Recursion, assigned: dict[Any, Any]) -> Array:
    """For each strategy, at each visit of a course."""
    design, size = recursion.design, len(recursion.is_planned)
    is_kept = design.study.pattern.has_fixed_arms and design.treatment.kind != "dose"
    counts = [
        recursion.windows[0].total(numbers_at_risk, each and each[0], size, is_kept)
        for each in assigned.values()
    ]
    return np.array(counts)[:, design.study.timeline.opening :]
