"""The effect of a visit's treatment on later visits' outcomes, with no treatment in between.

Lag k - 1 is stage k of the recursion, with the reference treatment for d.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ..._fitting.fitted import FittedModel
from ..._fitting.repeating import concluded
from ..analysis import Analysis
from ..contrasts import read_contrasts
from ..effects.means import effects_of, means_of
from ..estimates import EffectSummary, Estimates, pooled
from ..instruments.once import averages_of, is_offered_once, sums_of_lags
from .doubts import among_survivors, attrition
from .drift import drift, unfollowed_drift
from .needs import like_the_fit, memories, set_up_as_needed, the_past, the_visit_in_averages
from .recursion import Recursion, Step, at_stage, following
from .setup import Plan, check_length, set_up


@dataclass(frozen=True, eq=False)
class Delays:
    """For each lag from 0: its fit and its rows. Averages run through each lag's contrasts."""

    estimates: list[FittedModel]
    n_rows: list[int]
    separate: EffectSummary
    cumulative: EffectSummary
    max_gap: float | None


def _means(recursion: Recursion, lags: int) -> tuple[list[list[Step]], list[Estimates]]:
    """Each lag's steps, and in each imputation the two means of each contrast at each lag."""
    contrasts = read_contrasts(recursion.design, None)
    resting = recursion.design.study.fitted_start
    later = contrasts[0].base[:, None] if resting is None else resting
    runs = list(recursion.run(lags + 1, following([later] * len(recursion.stages))))
    each = ((means_of(step.full, contrasts) for step in steps) for steps in zip(*runs, strict=True))
    return runs, [reduce(Estimates.joined, means) for means in each]


def _of_an_offer(analysis: Analysis, lags: int, tick: Callable[[], Any]) -> Delays:
    fitted, cells = analysis.fitted, [None] * len(analysis.versions)
    separate = sums_of_lags(analysis, [(lag, lag) for lag in range(lags + 1)], [], tick)
    totals = sums_of_lags(analysis, [(0, lag) for lag in range(1, lags + 1)], [], tick)
    averages = [
        averages_of(fits, fitted.design.population, cells)
        for fits in (separate, [separate[0], *totals])
    ]
    n_rows = [choices[0].stage.products.n_rows for choices in separate]
    fits = [concluded(fitted, choices) for choices in separate]
    return Delays(fits, n_rows, averages[0], averages[1], None)


def estimate_delays(
    analysis: Analysis, lags: int, max_gap: float | None, tick: Callable[[], Any]
) -> Delays:
    if is_offered_once(analysis):
        return _of_an_offer(analysis, lags, tick)
    design, plan = analysis.fitted.design, Plan(False, max_gap, by_starts=False)
    if lags and design.study.pattern.is_kept:
        raise ValueError(
            f"The treatment {design.treatment.name!r} never changes within a subject, so one "
            "visit's treatment cannot be told from the next's, and it has no delayed effects. "
            "For the effect over time, use average_effect(by=) with the time."
        )
    plan = like_the_fit(analysis, plan, lags + 1)
    checks = [the_past, memories, the_visit_in_averages] if lags else []
    (recursion, _, _, doubts), widen = set_up_as_needed(analysis, plan, checks)
    check_length(recursion, lags + 1, f"Lag {lags} needs {lags + 1} visits")
    if lags and not analysis.fitted.method.adds_modifiers and drift(recursion):
        doubts = [*doubts, unfollowed_drift("the later lags may be biased")]
    runs, means = _means(recursion := replace(recursion, tick=tick), lags)
    fits = [recursion.fitted]
    for k, steps in enumerate(runs[1:], 2):
        with at_stage(k):
            fits.append(concluded(recursion.fitted, [step.choice for step in steps]))
        found = [*attrition(recursion, steps[0]), *doubts, *among_survivors(recursion)]
        fits[-1].findings.extend([*found, *steps[0].full.remarks])
    if design.study.outcome.ends_follow_up:  # the risk by a lag is no sum of hazards
        adding = set_up(analysis, plan._replace(total=True), widen).recursion
        totals = _means(replace(adding, tick=tick), lags)[1]
    else:  # for a ratio, that of the totals is not the product of the lags'
        sums = np.kron(np.tri(lags + 1), np.eye(2 * len(design.treatment_columns)))
        totals = [each.combined(sums) for each in means]
    effects = partial(effects_of, runs[0][0].full.sandwich.equation)
    n_rows = [steps[0].full.stage.products.n_rows for steps in runs]
    return Delays(fits, n_rows, pooled(map(effects, means)), pooled(map(effects, totals)), max_gap)
