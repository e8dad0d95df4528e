"""A policy's rows: the outcome's levels, and where each row stands to its subject's start."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.design import Design
from ..._data.formula.columns import Column
from ..._data.formula.derived import Derived
from ..._data.formula.factors import evaluate
from ..._data.panel import Panel
from ..._dropout.fit_weights import with_fit_weights
from ..._identification.trends.changes import DATE, GAP, n_changes
from ..._identification.trends.periods import Clock
from ..._snmm.treatment import with_reference
from ..._stage.rows import ModelRows
from ..._utils.checks import Array, known
from ..._utils.partitions import Partitions

NEVER = -(2**30)  # the `since` of a subject who does not start


@dataclass(frozen=True, eq=False, kw_only=True)
class PolicyRows(Panel):
    """The subjects who were seen untreated. The outcome is a level, and so is each column.

    Attributes
    ----------
    period, cell
        The row's time and its subgroup. Each pair of them has an effect of its own.
    since
        The visits since the subject's first treated row, so negative before it.
    curve
        The subject's arm and subgroup at that row, as one number.
    amount, first_amount
        How much treatment the row has, and how much that one had: 1, or a dose.
    is_dated
        The subject was seen at the visit before that row, so it is the start.
    is_compared
        The row is treated, and the untreated rows say what its outcome would have been.
    given_columns
        If the columns hold forecasts: the fit's, as they were.
    """

    period: Array
    cell: Array
    since: Array
    curve: Array
    amount: Array
    first_amount: Array
    is_dated: Array
    is_compared: Array
    given_columns: Array | None = None

    @property
    def is_treated(self) -> Array:
        return self.since >= 0

    @property
    def steps(self) -> Array:
        """The visits since the subject's last row."""
        return (self.positions > 0) * np.diff(self.visits.number, prepend=0).clip(1)

    @property
    def can_teach(self) -> Array:
        """The untreated rows that have a base."""
        return ~self.is_treated & (self.positions > 0)


class Covariates(NamedTuple):
    """The places of the fit's columns whose `levels` move the outcome, and whose `sums` do.

    The fit has a change depend on x[j] and x[j - 1]. So a level depends on x[j] and on the sum of x
    so far, which for a constant x is a trend of its own.
    """

    levels: Array
    sums: Array

    @property
    def width(self) -> int:
        return len(self.levels) + len(self.sums)

    def of(self, rows: PolicyRows, columns: Array) -> Array:
        return np.vstack([columns[self.levels], rows.running_sums(columns[self.sums] * rows.steps)])


def _is_history(design: Design, column: Column) -> bool:
    """Whether it reads an earlier treatment, or a period, which gets its effect here."""
    if isinstance(column, Derived):
        return any(_is_history(design, parent) for parent in column.parents)
    is_added = column.term in design.study.identification.added_terms()
    return is_added and column.term not in (GAP, DATE) and not column.term.startswith("previous(")


def covariates_of(design: Design, panels: Partitions[Panel]) -> Covariates:
    """`design` is the fit's, with any terms that it learned."""
    added, written, others = design.study.identification.added_terms(), [], []
    for k in np.union1d(design.treatment_free, design.propensity):
        column = design.columns[k]
        if not column.parts or _is_history(design, column):
            continue
        if isinstance(column, Derived) or column.term in (GAP, DATE):
            others.append(k)
        elif column.term not in added:
            written.append(k)
    places = np.array(written, dtype=int)
    return Covariates(
        places[panels.total(n_changes)[places] > 0], np.r_[places, others].astype(int)
    )


def _outcomes(panel: Panel, design: Design, clock: Clock, *variables: pd.Series) -> Array:
    """The panel has only changes, and none across a missed visit. An offset's run starts whole."""
    if not panel.n_rows:
        return panel.outcome
    factor = design.factors[design.outcome.name]
    values = evaluate(factor, dict(zip(factor.variables, variables, strict=True)))
    outcome = design.outcome.stored({factor.code: design.conform(factor.code, values)})
    if panel.offset is None:
        return outcome
    firsts, so_far = np.arange(panel.n_rows) - clock.depths(panel), np.cumsum(panel.offset)
    return outcome - (so_far - (so_far - panel.offset)[firsts])


def _every_row(panel: Panel) -> Panel:
    return replace(panel, eligible=None, measured=None)


def is_per_unit(design: Design) -> bool:
    """Whether effects are for one unit of a dose. A curved one's are for the doses given."""
    return design.treatment.kind == "dose" and len(design.treatment_columns) == 1


def _policy_rows(
    panel: Panel, outcome: Array, cell: Array, group: Array, design: Design, clock: Clock
) -> PolicyRows:
    is_treated = (panel.treatment != known(design.study.pattern.before_start)).any(axis=0)
    is_start = is_treated & (panel.sum_before(1 * is_treated) == 0)

    def at_start(values: Any) -> Array:
        return panel.spread(panel.subject_sums(1.0 * is_start * values))

    arm, amount = np.zeros(panel.n_rows, int), 1.0 * is_treated
    if is_per_unit(design):
        amount = panel.treatment[0] * design.treatment_columns[0].unit
    elif design.treatment.kind != "dose":
        arm = with_reference(panel.treatment).argmax(axis=0)
    number, n_arms = panel.visits.number, max(len(design.treatment.levels), 1)
    shared = ("treatment", "time", "weights", "starts", "subjects", "source_rows", "clusters")
    rows = PolicyRows(
        **{name: getattr(panel, name) for name in shared},
        columns=design.complete(panel).columns,
        outcome=outcome,
        timeline=panel.timeline,
        period=clock.period(panel),
        cell=cell,
        since=np.where(panel.in_any(is_start), number - at_start(number), NEVER).astype(int),
        curve=at_start(group * n_arms + arm).astype(int),
        amount=amount,
        first_amount=at_start(amount),
        is_dated=at_start(clock.depths(panel) > 0) > 0,
        is_compared=is_treated,
    )
    return rows.take_rows(~panel.at_first(is_treated))


def policy_rows(
    design: Design,
    clock: Clock,
    course: ModelRows,
    cells: Partitions[Array],
    groups: Partitions[Array],
) -> Partitions[PolicyRows]:
    """With all the columns of the fit's `design`. `groups` are those that effects are shown for."""
    panels = with_fit_weights(design, course.stage.panels.map(_every_row))
    variables = map(course.source.column, design.factors[design.outcome.name].variables)
    outcomes = panels.map(_outcomes, design, clock, *variables)
    return panels.map(_policy_rows, outcomes, cells, groups, design, clock).persist()
