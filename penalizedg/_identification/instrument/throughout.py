"""An offer made once, which acts through all the treatments so far.

    Y[j] = F beta + sum_l psi_l A[j - l] + e[j],    E[(Z - pi) e[j]] = 0 at each visit j

Each visit has an equation, and each lag a blip. Any sum theta of the psi_l then has the influence
sum_j c_j (Z - pi) e[j], for some c. A stage with the outcome F beta + theta A + k_j e, where k is c
over the first stage, has the same estimate and the same influence. So the usual fit of that stage
gives theta its modifiers, its subgroups and its standard errors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._attendance.rows import places_of
from ..._attendance.visits import last_number
from ..._data.design import Design
from ..._data.panel import Panel
from ..._stage.rows import ModelRows
from ..._stage.stage import Stage
from ..._utils.checks import Array, quoted
from ..._utils.errors import EstimationError
from ..._utils.linalg import independent_columns, solve
from ..._utils.partitions import Partitions
from ..._utils.warnings import remark
from ..trends.changes import n_changes


def _histories(panel: Panel, course: Panel, size: int) -> Array:
    """Each row's treatment 0, 1, ... visits back. Through a missed visit the last one goes on."""
    if not panel.n_rows:
        return np.empty((size, 0))
    seen, owner = course.visits.is_complete, course.spread(np.arange(len(course.sizes)))
    latest = np.full((len(course.sizes), size), -1)
    latest[owner[seen], course.visits.number[seen]] = np.flatnonzero(seen)
    latest = np.maximum.accumulate(latest, axis=1)
    given = course.treatment[0][np.where(latest < 0, course.starts[:-1, None], latest)]
    whose = owner[places_of(course, panel.source_rows)]
    then = panel.visits.number - np.arange(size)[:, None]
    return given[whose, then.clip(0)] * (then >= 0)


def _by_visit(panel: Panel, size: int) -> Array:
    """At each visit, the sums of w, w A and w A^2."""
    terms = panel.weights * panel.treatment ** np.arange(3)[:, None]
    return np.array([np.bincount(panel.visits.number, each, size) for each in terms])


@dataclass(frozen=True, eq=False)
class _Equations:
    """At the `visits` that have outcomes. The lags between two of them share a blip.

    `lags` marks each blip's lags, and `free` has the places of F.
    """

    visits: Array
    lags: Array
    free: Array

    def sides(self, panel: Panel, histories: Array) -> tuple[Array, Array]:
        """D, and X with the outcome last. Each visit has an intercept."""
        at_visit = 1.0 * (panel.visits.number == self.visits[:, None])
        given = np.vstack([panel.columns[self.free], at_visit])
        outcome = panel.outcome if panel.offset is None else panel.outcome - panel.offset
        left = np.vstack([given, at_visit * panel.treatment_residual]) * panel.weights
        return left, np.vstack([given, self.lags @ histories, outcome])

    def sums(self, panel: Panel, histories: Array) -> tuple[Array, Array]:
        """D'X, and D'A, which ends in each visit's first stage."""
        left, right = self.sides(panel, histories)
        return left @ right.T, left @ panel.treatment[0]

    def outcome(
        self, panel: Panel, histories: Array, params: Array, theta: float, k: Array
    ) -> Panel:
        right = self.sides(panel, histories)[1]
        residuals = right[-1] - params @ right[:-1]
        scale = k @ (panel.visits.number == self.visits[:, None])
        fitted = params[: len(self.free)] @ panel.columns[self.free] + theta * panel.treatment[0]
        return replace(panel, outcome=fitted + scale * residuals, offset=None)


def _at_baseline(design: Design, panels: Partitions[Panel]) -> Design:
    """A sum over the lags is one number for a subject, so nothing that changes can modify it."""
    changing = np.unique(design.blip[panels.total(n_changes)[design.blip] > 0])
    if not len(changing):
        return design
    message = (
        f"{quoted(design.variables(changing))} changes over the visits, so it is no candidate for "
        "the effect of a whole course. sustained_effects() shows how the effect grows."
    )
    findings = [*design.findings, remark("changing-candidates", message)]
    return replace(design.without_modifiers(changing), written=None, findings=findings)


def _n_moves(panel: Panel, codes: Array) -> int:
    return int(np.count_nonzero(codes != panel.at_first(codes)))


def check_subgroups(panels: Partitions[Panel], codes: Partitions[Array]) -> None:
    if panels.total(_n_moves, codes):
        raise EstimationError(
            "The effect is that of a whole course, so by must not change within subjects. For the "
            "effect after each number of visits, see sustained_effects()."
        )


def throughout(rows: ModelRows, shares: Callable[[int], Array]) -> Stage:
    """The stage whose effect is the sum over the lags l of shares(number of visits)[l] psi_l."""
    stage, course = rows.stage.as_written(), (rows.course or rows).stage.panels
    design, panels = stage.design, stage.treated.panels
    if not design.link.is_linear:
        raise ValueError(
            "An offer made once acts through all the treatments so far, whose effects are added "
            "up. So a treatment that changes needs link='identity'."
        )
    size = 1 + last_number(course)
    weight, total, squares = panels.total(_by_visit, size)
    varies = squares - total**2 / weight.clip(1e-300) > 1e-9 * squares
    has_outcome = np.flatnonzero(weight > 0)
    # Visits before anyone's treatment varies have no equation, and their lags are never seen.
    opening = 1 + has_outcome[has_outcome < varies.argmax()].max(initial=-1)
    visits = has_outcome[has_outcome >= opening]
    lags = 1.0 * (
        np.searchsorted(visits - opening, np.arange(size)) == np.arange(len(visits))[:, None]
    )
    equations = _Equations(visits, lags, design.treatment_free)
    histories = panels.map(_histories, course, size).persist()
    products, first_stages = panels.total(equations.sums, histories)

    n_given = len(design.treatment_free) + len(visits)
    kept = np.append(independent_columns(products[:n_given, :n_given]), np.ones(len(visits), bool))
    bread, params = products[:, :-1][np.ix_(kept, kept)], np.zeros(len(kept))
    wanted = np.append(np.zeros(n_given), lags @ shares(size))
    try:
        params[kept], pulls = solve(bread, products[kept, -1]), solve(bread.T, wanted[kept])
    except EstimationError as error:
        raise EstimationError(
            "An offer made once needs both offers at every visit, and some treatment at the first."
        ) from error
    k = pulls[-len(visits) :] * first_stages[n_given:].sum()
    found = panels.map(equations.outcome, histories, params, wanted @ params, k)
    return Stage(_at_baseline(design, panels), found.persist(), stage.settings).unscored()
