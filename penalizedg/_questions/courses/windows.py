"""The runs of visits that a course is estimated from, and their weights.

A window starts at a row j and spans k visits. Its weight is that of its last visit, over the chance
of being seen at each visit in between:

    weight_k[j] = weight_k-1[j + 1] attends[j + 1] / (attends[j] seen_again[j])

Both chances are 1 unless the model has `dropout`. But where a death or an event completes a window
early, complete windows hold too many of those, even if the study merely closes. The chance of being
seen again is then by default each visit's share. That makes "as given" Kaplan and Meier's estimate.

A strategy cannot be followed at a row that lacks a covariate or the treatment. Complete rows with
the same ending, or none, stand in for those: both chances include that of being complete.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._attendance.visits import last_number
from ..._data.design import Design
from ..._data.panel import Panel
from ..._dropout.chances import Chances, Regression, Trials, certain, jointly
from ..._dropout.model import (
    attending,
    by_visit,
    completing,
    measuring,
    regression_of,
    stretches,
)
from ..._study.timeline import COMPLETE, INCOMPLETE, MEASURED, MISSED
from ..._utils.checks import Array, known
from ..._utils.partitions import Partitions
from . import tuning


class Span(NamedTuple):
    """How a question runs through the visits.

    With `total`, outcomes add up, and with `ends_early` a death or an event completes the sum.
    Only the first visit needs its covariates if the treatment is decided `once`, and none does if
    it is left `as_given`.
    """

    max_gap: float | None
    total: bool
    ends_early: bool
    once: bool
    as_given: bool = False


class Windows(NamedTuple):
    """What a recursion needs of one panel, and never changes.

    `reaches` says that a window can go on to the next row, and `starts` marks where each subject's
    course begins. `log_step` is the logarithm of the factor above, and `step_slopes` has its slopes
    in the coefficients of the chances. The `panel` has the weights of windows of one visit, with
    their slopes and the influences on those coefficients.
    """

    panel: Panel
    reaches: Array
    starts: Array
    log_step: Array
    step_slopes: Array


def ahead(values: Array) -> Array:
    """Each row's value at the next row. What wraps around belongs to a row that reaches none."""
    return np.roll(values, -1, axis=-1)


def first_among(panel: Panel, rows: Array) -> Array:
    return rows & (panel.sum_before(1 * rows) == 0)


def _starts(panel: Panel, opening: int) -> Array:
    """The first decision of each subject who was seen at the `opening` visit.

    That is the visit after it, if a start of treatment cannot be dated to a first visit.
    """
    number = panel.visits.number
    firsts = first_among(panel, panel.is_eligible & (number >= opening))
    return firsts & (number <= opening + 1) & panel.in_any(number == opening)


def _passable(panel: Panel, span: Span) -> Panel:
    """Mark as complete the rows that a window can pass without their covariates."""
    visits = panel.visits
    is_undecided = (span.once & (panel.positions > 0)) | span.as_given
    passes = visits.died | (is_undecided & (visits.kind == INCOMPLETE))
    if span.ends_early and panel.measured is not None:  # who died before any outcome adds 0
        is_void = visits.died & ~visits.is_complete
        panel = replace(panel, measured=np.where(is_void, MEASURED, panel.measured))
    return replace(panel, timeline=visits._replace(kind=np.where(passes, COMPLETE, visits.kind)))


def _predictors(panel: Panel) -> Panel:
    return replace(known(panel.follow_up), timeline=panel.timeline)


# The rows at risk of some break before the next visit, and those that had none.
Hazard = Callable[[Panel, float | None], tuple[Array, Array]]


def _any_break(panel: Panel, max_gap: float | None) -> tuple[Array, Array]:
    return panel.visits.expects_more, panel.reaches_next(max_gap)


def _loss(panel: Panel, max_gap: float | None) -> tuple[Array, Array]:
    """A last row whose outcome was missed may hide the event, and the weights allow for that."""
    return panel.visits.expects_more & _has_outcome(panel), ~panel.is_last


def _has_outcome(panel: Panel) -> Array:
    return np.ones(panel.n_rows, bool) if panel.measured is None else panel.measured != MISSED


def _skip(panel: Panel, max_gap: float | None) -> tuple[Array, Array]:
    """Whoever comes back had no ending meanwhile, so only those without one can skip a visit."""
    reaches = panel.reaches_next(max_gap)
    return ~panel.is_last & ~(reaches & ahead(panel.visits.ended)), reaches


def _trials(panel: Panel, hazard: Hazard, max_gap: float | None, edges: Array) -> Trials:
    """Each visit has slopes of its own if it can.

    The study's close takes subjects at random, and only at some visits. It flattens the slopes
    there, so shared ones would be too flat at the other visits and too steep at those.
    """
    at_risk, came = hazard(panel, max_gap)
    visits = by_visit(panel.visits.number[at_risk], edges)
    return Trials(np.flatnonzero(at_risk), came[at_risk], visits, visits[:0])


def _next_is_complete(panel: Panel, max_gap: float | None, edges: Array) -> Trials:
    visits = panel.visits
    rows = np.flatnonzero(visits.is_complete & panel.reaches_next(max_gap) & ~ahead(visits.died))
    failed = visits.failed[rows + 1]
    stretch = by_visit(visits.number[rows], edges)
    return Trials(rows, visits.is_complete[rows + 1], np.array([failed, ~failed]), stretch)


def _flows(
    panel: Panel, hazard: Hazard, max_gap: float | None, edges: Array
) -> tuple[Array, Array]:
    """The stretch of visits of each row at risk, and its weight at the next row and at this one."""
    at_risk, came = hazard(panel, max_gap)
    weights = np.array([ahead(panel.weights) * came, panel.weights])
    return by_visit(panel.visits.number, edges) & at_risk, weights


def _flow_totals(panel: Panel, hazard: Hazard, max_gap: float | None, edges: Array) -> Array:
    stretches, weights = _flows(panel, hazard, max_gap, edges)
    return weights @ stretches.T


def _shares(
    panel: Panel, totals: Array, hazard: Hazard, max_gap: float | None, edges: Array
) -> Chances:
    """As a ratio of total weights, it is 1 if the caller's weights make up for dropout already."""
    stretches, weights = _flows(panel, hazard, max_gap, edges)
    used = (totals[0] > 0) & ~np.isclose(totals[0], totals[1], rtol=1e-12)
    stretches, (arriving, leaving) = 1.0 * stretches[used], totals[:, used, None]
    moves = stretches * (weights[0] / arriving - weights[1] / leaving)
    logs = np.log(arriving / leaving)[:, 0] @ stretches
    return Chances(logs, stretches, panel.units.subject_sums(moves))


def _due_until(panel: Panel, last: int) -> Panel:
    """The close of the study is one more way of not being seen again."""
    return replace(panel, timeline=panel.visits._replace(due=last - panel.visits.number))


def _windows(
    given: Panel,
    panel: Panel,
    attends: Chances,
    measured: Chances,
    again: Chances,
    span: Span,
    opening: int,
) -> Windows:
    """`panel` is the one `given`, with the rows that a window can pass marked as complete."""
    passes, nothing = panel.visits.is_complete, np.zeros(again.slopes.shape)
    weighted = replace(
        panel,
        weights=panel.weights * passes * np.exp(-attends.logs - measured.logs),
        weight_slopes=np.vstack([-attends.slopes, -measured.slopes, nothing]),
        inherited=np.vstack([attends.influences, measured.influences, again.influences]),
        through=np.empty((0, *panel.treatment.shape)),
        eligible=given.is_eligible & (given.visits.kind != INCOMPLETE),
        follow_up=None,
    )
    # A total needs the outcome of every visit, and else only the last visit's is needed.
    each = measured if span.total else measured.moved(np.zeros_like)
    return Windows(
        weighted,
        reaches=panel.reaches_next(span.max_gap) & passes & ahead(passes),
        starts=_starts(given, opening),
        log_step=ahead(attends.logs) - attends.logs - each.logs - again.logs,
        step_slopes=np.vstack(
            [ahead(attends.slopes) - attends.slopes, -each.slopes, -again.slopes]
        ),
    )


def windows_of(design: Design, given: Partitions[Panel], span: Span) -> Partitions[Windows]:
    """The panels have the caller's weights."""
    study, panels = design.study, given.map(_passable, span).persist()
    hazards = [_loss, _skip] if study.outcome.ends_follow_up else [_any_break]
    attends = measured = panels.map(certain)
    regression, predictors, edges = Regression(design, ("Intercept",)), panels, stretches(panels)
    again = []
    if study.dropout is not None:
        regression, predictors = regression_of(design, study.dropout), panels.map(_predictors)
        follow_ups = given.map(_predictors)
        attends, measured = attending(design, follow_ups), measuring(design, follow_ups)
        again = [regression.fit(predictors, _trials, h, span.max_gap, edges) for h in hazards]
    elif span.ends_early:
        measured = measuring(design, panels)
        panels = panels.map(_due_until, last_number(panels))
        for hazard in hazards:
            arguments = (hazard, span.max_gap, stretches(panels, tuning.MOST_SHARES))
            again.append(panels.map(_shares, panels.total(_flow_totals, *arguments), *arguments))
    if study.can_end:
        attends = attends.map(jointly, completing(design, panels))
        again.append(regression.lenient(predictors, _next_is_complete, span.max_gap, edges))
    seen_again = panels.map(certain).map(jointly, *again)
    chances = {"attends": attends, "measured": measured, "again": seen_again}
    opening = study.timeline.opening
    return given.map(_windows, panel=panels, **chances, span=span, opening=opening).persist()
