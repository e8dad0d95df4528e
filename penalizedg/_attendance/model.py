"""The chance of attending each due visit, given the last one that was attended.

    P(attends j) = h_j * product over the attended visits k before j of s_k
    s_k = P(attends any later due visit | the predictors at k)
    h_j = P(attends j | attends j or a later one, the predictors at the last visit before j)

Each is one pooled logistic regression. If nobody misses a visit and comes back, h is 1. Otherwise
a subject who misses all the remaining visits cannot be told from one who left, which is likelier
the fewer remain. So both regressions then also depend on how many do.

No visit is due after a death, or after an event that ends follow-up: nobody stands in for those.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from .._data.design import Design
from .._data.panel import Panel
from .._utils.checks import Array
from .._utils.partitions import Partitions
from .chances import Chances, Regression, Stranded, Trials, certain
from .schedule import last_number, schedule_of, scheduled, sum_before

# Those who miss half of their visits miss four in a row once in 16 times, so the end of the
# study matters little from further away.
_NEAR_THE_END = np.array([1, 2, 3])
_MOST_INTERCEPTS = 12  # visits, beyond which neighbours share one; dropout changes slowly
_RIDGE = 1.0  # a prior of one log odds per SD, so that a few who left cannot be fitted exactly


def _is_due(panel: Panel) -> Array:
    return (schedule_of(panel).due > 0) & ~panel.ended


def _returns(panel: Panel) -> Array:
    schedule = schedule_of(panel)
    return ~panel.is_last & (schedule.missed < schedule.due)


def by_visit(numbers: Array, edges: Array) -> Array:
    """Whether each visit lies in each stretch. The `edges` are the stretches' first numbers."""
    return np.searchsorted(edges, numbers, "right") - 1 == np.arange(len(edges))[:, None]


def _staying(near: Array, edges: Array, panel: Panel) -> Trials:
    schedule, rows = schedule_of(panel), np.flatnonzero(_is_due(panel))
    groups = schedule.due[rows] == near[:, None]
    return Trials(rows, _returns(panel)[rows], groups, by_visit(schedule.number[rows], edges))


def _waits(panel: Panel) -> tuple[Array, Array]:
    """A trial for each due visit up to a return: the last row seen, and the visits missed since.

    The last visit that was due is certain by then, and has none.
    """
    schedule = schedule_of(panel)
    counts = _returns(panel) * np.minimum(schedule.missed + 1, schedule.due - 1)
    rows = np.repeat(np.arange(panel.n_rows), counts)
    return rows, np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)


def _returning(near: Array, edges: Array, panel: Panel) -> Trials:
    schedule, (rows, waited) = schedule_of(panel), _waits(panel)
    groups = np.vstack([waited > 0, schedule.due[rows] - waited - 1 == near[:, None]])
    visits = by_visit(schedule.number[rows] + waited, edges)
    return Trials(rows, waited == schedule.missed[rows], groups, visits)


def _n_skips(panel: Panel) -> int:
    return int(np.count_nonzero(_returns(panel) & (schedule_of(panel).missed > 0)))


def _joined(parts: tuple[Panel, tuple[Chances, Chances]]) -> Chances:
    panel, (staying, returning) = parts
    # h belongs to the row after the one whose predictors it uses. A subject's last row has none.
    logs = sum_before(panel, staying.logs) + np.roll(returning.logs, 1)
    slopes = [sum_before(panel, staying.slopes), np.roll(returning.slopes, 1, axis=1)]
    return Chances(logs, np.vstack(slopes), np.vstack([staying.influences, returning.influences]))


def attending(
    regression: Regression, panels: Partitions[Panel], edges: Array
) -> Partitions[Chances]:
    """P(attends) for panels with their schedules. `edges` are as in `by_visit`."""
    near = _NEAR_THE_END[: len(_NEAR_THE_END) * bool(panels.total(_n_skips))]
    staying = regression.fit(panels, partial(_staying, near, edges))
    try:
        returning = replace(regression, strict=False).fit(panels, partial(_returning, near, edges))
    except (
        Stranded
    ):  # the predictors say exactly who comes, as when groups have their own schedules
        returning = panels.map(certain)
    return panels.pair(staying.pair(returning)).map(_joined).persist()


def stabilizers(panel: Panel) -> Array:
    """The log of the same chances without predictors, at each visit's number."""
    number, (log_s, log_h) = schedule_of(panel).number, np.zeros((2, panel.n_rows))
    due, (rows, waited) = _is_due(panel), _waits(panel)
    came = waited == schedule_of(panel).missed[rows]
    log_s[due] = _log_shares(number[due], _returns(panel)[due])
    log_h[rows[came] + 1] = _log_shares(number[rows] + waited, came)[came]
    return sum_before(panel, log_s) + log_h


def _log_shares(visits: Array, came: Array) -> Array:
    return np.log(np.bincount(visits, came).clip(1)[visits] / np.bincount(visits)[visits])


def regression_of(design: Design) -> Regression:
    """The model's own. Terms that the caller wrote are fitted as they stand."""
    follow_up = design.attendance
    return Regression(design, follow_up.predictors, _RIDGE * (follow_up.dropout is True))


def stretches(panels: Partitions[Panel]) -> Array:
    """The `edges` that give each visit an intercept, or each few if there are many."""
    last = last_number(panels)
    return np.arange(0, max(last, 1), max(-(-last // _MOST_INTERCEPTS), 1))


def unweighed(panel: Panel) -> Panel:
    """The panel with the weights that the caller gave."""
    if panel.given_weights is None:
        return panel
    return replace(
        panel, weights=panel.given_weights, given_weights=None, weight_slopes=None, inherited=None
    )


def _weighed(pair: tuple[Panel, Chances]) -> Panel:
    panel, (logs, slopes, influences) = pair
    return replace(
        panel,
        weights=panel.weights * np.exp(-logs) * panel.is_eligible * panel.is_measured,
        given_weights=panel.weights,
        weight_slopes=-slopes,
        inherited=influences,
    )


def _weight_sums(panel: Panel) -> Array:
    return np.array([panel.weights.sum(), np.count_nonzero(panel.weights)])


def _divided(panel: Panel, mean: float) -> Panel:
    return replace(panel, weights=panel.weights / mean)


def averaging_one(panels: Partitions[Panel]) -> Partitions[Panel]:
    total, count = panels.total(_weight_sums)
    return panels.map(_divided, total / count if count else 1.0).persist()


def weighed(design: Design, panels: Partitions[Panel]) -> Partitions[Panel]:
    """The rows with the weights of a fit: for dropout, and 0 where they do not count."""
    panels = panels.map(unweighed)
    if design.attendance.dropout:
        panels = scheduled(panels)
        chances = attending(regression_of(design), panels, stretches(panels))
    else:
        chances = panels.map(certain)
    return averaging_one(panels.pair(chances).map(_weighed))
