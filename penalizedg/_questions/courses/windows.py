"""The runs of visits that a course is estimated from, and their weights.

A window starts at a row j and spans k visits. Its weight is that of its last visit, over the chance
of being seen at each visit in between:

    weight_k[j] = weight_k-1[j + 1] attends[j + 1] / (attends[j] seen_again[j])

Both chances are 1 unless the model has `dropout`. But where a death or an event completes a window
early, complete windows hold too many of those, even if the study merely closes. The chance of being
seen again is then by default each visit's share. That makes "as given" Kaplan and Meier's estimate.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ..._attendance.chances import Chances, Trials, certain
from ..._attendance.model import attending, by_visit, regression_of, stretches
from ..._attendance.schedule import last_number, schedule_of, with_schedule
from ..._data.design import Design
from ..._data.panel import Panel
from ..._utils.checks import Array, known
from ..._utils.partitions import Partitions

_MOST_SHARES = 50  # visits, beyond which neighbours share one chance of being seen again


class Visits(NamedTuple):
    """What a recursion needs of one panel, and never changes.

    `reaches` says that the next row is the next visit. `log_step` is the logarithm of the factor
    above, and `step_slopes` has its slopes in the coefficients of the two chances. The `panel` has
    the weights of windows of one visit, with their slopes and the influences on those coefficients.
    """

    panel: Panel
    reaches: Array
    log_step: Array
    step_slopes: Array


def ahead(values: Array) -> Array:
    """Each row's value at the next row. What wraps around belongs to a row that reaches none."""
    return np.roll(values, -1, axis=-1)


# The rows at risk of some break before the next visit, and those that had none.
Hazard = Callable[[Panel], tuple[Array, Array]]


def _any_break(reaching: Callable[[Panel], Array], panel: Panel) -> tuple[Array, Array]:
    return (schedule_of(panel).due > 0) & ~panel.ended, reaching(panel)


def _loss(panel: Panel) -> tuple[Array, Array]:
    return (schedule_of(panel).due > 0) & ~panel.ended, ~panel.is_last


def _skip(reaching: Callable[[Panel], Array], panel: Panel) -> tuple[Array, Array]:
    """Whoever comes back had no event meanwhile, so only those without one can skip a visit."""
    reaches = reaching(panel)
    return ~panel.is_last & ~(reaches & ahead(known(panel.failed))), reaches


def _trials(hazard: Hazard, edges: Array, panel: Panel) -> Trials:
    """Each visit has slopes of its own if it can.

    The study's close takes subjects at random, and only at some visits. It flattens the slopes
    there, so shared ones would be too flat at the other visits and too steep at those.
    """
    at_risk, came = hazard(panel)
    visits = by_visit(schedule_of(panel).number[at_risk], edges)
    return Trials(np.flatnonzero(at_risk), came[at_risk], visits, visits[:0])


def _flows(panel: Panel, hazard: Hazard, edges: Array) -> tuple[Array, Array]:
    """The stretch of visits of each row at risk, and its weight at the next row and at this one."""
    at_risk, came = hazard(panel)
    weights = np.array([ahead(panel.weights) * came, panel.weights])
    return by_visit(schedule_of(panel).number, edges) & at_risk, weights


def _both(pair: tuple[Chances, Chances]) -> Chances:
    (logs, *first), (more, *second) = pair
    return Chances(logs + more, *map(np.vstack, zip(first, second, strict=True)))


def _flow_totals(panel: Panel, *arguments: Any) -> Array:
    stretches, weights = _flows(panel, *arguments)
    return weights @ stretches.T


def _shares(panel: Panel, totals: Array, *arguments: Any) -> Chances:
    """As a ratio of total weights, it is 1 if the caller's weights make up for dropout already."""
    stretches, weights = _flows(panel, *arguments)
    used = (totals[0] > 0) & ~np.isclose(totals[0], totals[1], rtol=1e-12)
    stretches, (arriving, leaving) = 1.0 * stretches[used], totals[:, used, None]
    moves = stretches * (weights[0] / arriving - weights[1] / leaving)
    logs = np.log(arriving / leaving)[:, 0] @ stretches
    return Chances(logs, stretches, panel.units.subject_sums(moves))


def _due_until(panel: Panel, last: int) -> Panel:
    """The close of the study is one more way of not being seen again."""
    schedule = schedule_of(panel)
    return with_schedule(panel, schedule._replace(due=last - schedule.number))


def _visits(
    parts: tuple[Panel, tuple[Chances, Chances]], reaching: Callable[[Panel], Array]
) -> Visits:
    panel, (attends, again) = parts
    nothing = np.zeros(again.slopes.shape)
    weighted = replace(
        panel,
        weights=panel.weights * np.exp(-attends.logs),
        weight_slopes=np.vstack([-attends.slopes, nothing]),
        inherited=np.vstack([attends.influences, again.influences]),
        through=np.empty((0, *panel.treatment.shape)),
    )
    slopes = np.vstack([ahead(attends.slopes) - attends.slopes, -again.slopes])
    return Visits(
        weighted, reaching(panel), ahead(attends.logs) - attends.logs - again.logs, slopes
    )


def visits_of(
    design: Design, panels: Partitions[Panel], reaching: Callable[[Panel], Array], ends_early: bool
) -> Partitions[Visits]:
    """The panels have their schedule, and the caller's weights."""
    attends, hazards = panels.map(certain), [partial(_any_break, reaching)]
    if design.attendance.is_terminal:
        hazards = [partial(_loss), partial(_skip, reaching)]
    again = [attends]
    if design.attendance.dropout:
        regression, edges = regression_of(design), stretches(panels)
        attends = attending(regression, panels, edges)
        again = [regression.fit(panels, partial(_trials, hazard, edges)) for hazard in hazards]
    elif ends_early:
        panels = panels.map(_due_until, last := last_number(panels))
        edges = np.arange(0, max(last, 1), 1 + last // _MOST_SHARES)
        again = [
            panels.map(_shares, panels.total(_flow_totals, h, edges), h, edges) for h in hazards
        ]
    joint = reduce(lambda first, second: first.pair(second).map(_both), again)
    return panels.pair(attends.pair(joint)).map(_visits, reaching).persist()
