"""The chance of attending each due visit, given the last one that was attended.

    P(attends j) = e h_j * product over the attended visits k before j of s_k
    e = P(has an outcome at any visit | what was known at enrolment)
    s_k = P(attends any later due visit | the predictors at k)
    h_j = P(attends j | attends j or a later one, the predictors at the last visit before j)

Each is one pooled logistic regression, and h has one more for subjects' first visits. If nobody
misses a visit and comes back, h is 1. Otherwise a subject who misses all the remaining visits
cannot be told from one who left, which is likelier the fewer remain. So s and h then also depend
on how many do.

No visit is due after a death, or after an event that ends follow-up: nobody stands in for those.
The panels here are follow-ups, whose columns are the predictors.
"""

from dataclasses import replace

import numpy as np

from .._attendance.visits import last_number
from .._data.design import Design
from .._data.panel import Panel
from .._study.study import Dropout
from .._study.timeline import ENROLLED, MISSED, UNPLANNED
from .._utils.checks import Array
from .._utils.partitions import Partitions
from . import tuning
from .chances import Chances, Regression, Trials, jointly


def regression_of(design: Design, dropout: Dropout) -> Regression:
    """Terms that the caller wrote are fitted as they stand. Unasked weights refuse no study."""
    ridge = 0.0 if dropout.is_written else tuning.RIDGE
    return Regression(design, dropout.terms, ridge, strict=not dropout.reasons)


def stretches(panels: Partitions[Panel], most: int = tuning.MOST_INTERCEPTS) -> Array:
    """The `edges` that give each visit but the last an intercept, or each few if there are many."""
    last = last_number(panels)
    return np.arange(0, max(last, 1), max(-(-last // most), 1))


def by_visit(numbers: Array, edges: Array) -> Array:
    """Whether each visit lies in each stretch. The `edges` are the stretches' first numbers."""
    return np.searchsorted(edges, numbers, "right") - 1 == np.arange(len(edges))[:, None]


def _with_last(edges: Array) -> Array:
    return np.append(edges, 2 * edges[-1] - edges[-2] if len(edges) > 1 else 1)


def _returns(panel: Panel) -> Array:
    return ~panel.is_last & (panel.missed < panel.visits.due)


def _staying(panel: Panel, near: Array, edges: Array) -> Trials:
    visits, rows = panel.visits, np.flatnonzero(panel.visits.expects_more)
    groups = visits.due[rows] == near[:, None]
    return Trials(rows, _returns(panel)[rows], groups, by_visit(visits.number[rows], edges))


def _each_wait(counts: Array) -> tuple[Array, Array]:
    """Each row as often as it has `counts`, and how often it has come before."""
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)


def _waits(panel: Panel) -> tuple[Array, Array]:
    """A trial for each due visit up to a return: the last row seen, and the visits missed since.

    The last visit that was due is certain by then, and has none.
    """
    return _each_wait(_returns(panel) * np.minimum(panel.missed + 1, panel.visits.due - 1))


def _returning(panel: Panel, near: Array, edges: Array) -> Trials:
    visits, (rows, waited) = panel.visits, _waits(panel)
    groups = np.vstack([waited > 0, visits.due[rows] - waited - 1 == near[:, None]])
    stretch = by_visit(visits.number[rows] + waited, edges)
    return Trials(rows, waited == panel.missed[rows], groups, stretch)


def _n_skips(panel: Panel) -> int:
    return int(np.count_nonzero(_returns(panel) & (panel.missed > 0)))


def _joined(panel: Panel, staying: Chances, returning: Chances) -> Chances:
    # h belongs to the row after the one whose predictors it uses. A subject's last row has none.
    return jointly(staying.moved(panel.sum_before), returning.moved(lambda v: np.roll(v, 1, -1)))


def coming_back(
    regression: Regression, panels: Partitions[Panel], edges: Array
) -> Partitions[Chances]:
    """P(attends), given the subject's first visit. `edges` are as in `by_visit`."""
    near = np.arange(1, 1 + (tuning.NEAR_THE_END if panels.total(_n_skips) else 0))
    staying = regression.fit(panels, _staying, near, edges)
    returning = regression.lenient(panels, _returning, near, edges)
    return panels.map(_joined, staying, returning).persist()


def _n_changes(panel: Panel) -> Array:
    return (np.diff(panel.columns) != 0) @ (1.0 * ~panel.is_last[:-1])


def _only(panel: Panel, is_used: Array) -> Panel:
    return replace(panel, columns=panel.columns * is_used[:, None])


def _enrolling(panel: Panel) -> Trials:
    rows = np.flatnonzero(
        (panel.positions == 0) & ~((panel.visits.kind == ENROLLED) & panel.visits.died)
    )
    nothing = np.empty((0, len(rows)), dtype=bool)
    return Trials(rows, panel.visits.kind[rows] != ENROLLED, nothing, nothing)


def _arriving(panel: Panel, opening: int) -> Trials:
    """A trial for each due visit up to a subject's first, but for the last that was due."""
    visits = panel.visits
    late = visits.number - opening
    is_first = (panel.positions == 0) & (visits.kind != ENROLLED) & (late >= 0)
    rows, waited = _each_wait(is_first * (late + (visits.due > 0)))
    return Trials(rows, waited == late[rows], (waited > 0)[None], np.empty((0, len(rows)), bool))


def n_late_or_lost(panel: Panel, opening: int) -> int:
    is_late = (panel.positions == 0) & (panel.visits.number > opening)
    return int(np.count_nonzero(is_late | (panel.visits.kind == ENROLLED)))


def _from_enrolment(panel: Panel, later: Chances, enrolled: Chances, arrived: Chances) -> Chances:
    return jointly(later, enrolled.moved(panel.at_first), arrived)


def at_baseline(panels: Partitions[Panel], dropout: Dropout) -> Partitions[Panel]:
    """Before a first visit, all that is known of a subject is what never changes."""
    is_fixed = (panels.total(_n_changes) == 0) & ~np.array(dropout.of_outcome)
    return panels.map(_only, is_fixed).persist()


def _inverse_sums(panel: Panel, chances: Chances, size: int) -> Array:
    number = panel.visits.number
    return np.array([np.bincount(number, each, size) for each in (np.exp(-chances.logs), None)])


def _raised(panel: Panel, chances: Chances, by_visit: Array) -> Chances:
    return chances._replace(logs=chances.logs + by_visit[panel.visits.number])


def _without_long_tail(
    panels: Partitions[Panel], chances: Partitions[Chances]
) -> Partitions[Chances]:
    """Limit each visit's mean weight. Within a visit, the rows' weights keep their proportions."""
    total, count = panels.total(_inverse_sums, chances, last_number(panels) + 1)
    excess = (total / count.clip(1) / tuning.MOST_MEAN_WEIGHT).clip(1)
    return panels.map(_raised, chances, np.log(excess)).persist()


def attending(design: Design, panels: Partitions[Panel]) -> Partitions[Chances]:
    """P(attends), by the study's model of dropout."""
    dropout, opening = design.study.dropout, design.study.timeline.opening
    assert dropout is not None
    regression = regression_of(design, dropout)
    chances = coming_back(regression, panels, stretches(panels))
    if design.study.timeline.periods is None and panels.total(n_late_or_lost, opening):
        baseline = at_baseline(panels, dropout)
        enrolled = regression.fit(baseline, _enrolling)
        arrived = regression.lenient(baseline, _arriving, opening)
        chances = panels.map(_from_enrolment, chances, enrolled, arrived).persist()
    return _without_long_tail(panels, chances) if dropout.reasons else chances


def before_outcome(panel: Panel, of_outcome: Array) -> Panel:
    """The visit's own predictors, but the earlier outcome in place of its own."""
    before = np.roll(panel.columns, 1, axis=1) * (panel.positions > 0)
    return replace(panel, columns=np.where(of_outcome[:, None], before, panel.columns))


def _measuring(panel: Panel, edges: Array) -> Trials:
    measured = np.ones(panel.n_rows) if panel.measured is None else panel.measured
    rows = np.flatnonzero((measured != UNPLANNED) & (panel.visits.kind != ENROLLED))
    visits = by_visit(panel.visits.number[rows], edges)
    return Trials(rows, measured[rows] != MISSED, visits[:0], visits)


def measuring(design: Design, panels: Partitions[Panel]) -> Partitions[Chances]:
    """P(the outcome is measured | the visit is attended), from the visit's own row.

    Without a model of dropout it goes by the visit alone, and any panel of a whole course will do.
    """
    dropout, edges = design.study.dropout, _with_last(stretches(panels))
    if dropout is None:
        return Regression(design, ("Intercept",)).lenient(panels, _measuring, edges)
    own = panels.map(before_outcome, np.array(dropout.of_outcome))
    return regression_of(design, dropout).fit(own, _measuring, edges)


def _completing(panel: Panel, edges: Array) -> Trials:
    visits = panel.visits
    rows = np.flatnonzero((visits.kind != ENROLLED) & ~visits.died)
    groups = np.array([visits.failed[rows], ~visits.failed[rows]])
    return Trials(rows, visits.is_complete[rows], groups, by_visit(visits.number[rows], edges))


def completing(design: Design, panels: Partitions[Panel]) -> Partitions[Chances]:
    """P(the row is complete | the visit, and whether it has the event that ends follow-up).

    Covariates are often not measured at such a visit. Any panel of a whole course will do.
    """
    regression = Regression(design, ("Intercept",))
    return regression.lenient(panels, _completing, _with_last(stretches(panels)))


def stabilizers(panel: Panel) -> Array:
    """The log of the chances of `coming_back` without predictors, at each visit's number."""
    number, (log_s, log_h) = panel.visits.number, np.zeros((2, panel.n_rows))
    due, (rows, waited) = panel.visits.expects_more, _waits(panel)
    came = waited == panel.missed[rows]
    log_s[due] = _log_shares(number[due], _returns(panel)[due])
    log_h[rows[came] + 1] = _log_shares(number[rows] + waited, came)[came]
    return panel.sum_before(log_s) + log_h


def _log_shares(visits: Array, came: Array) -> Array:
    return np.log(np.bincount(visits, came).clip(1)[visits] / np.bincount(visits)[visits])
