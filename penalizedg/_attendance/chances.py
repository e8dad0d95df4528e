"""The chance of attending each due visit, given the last one that was attended.

    P(attends j) = h_j * product over the attended visits k before j of s_k

    s_k = P(attends any later due visit | the covariates at k)
    h_j = P(attends j | attends j or a later one, the covariates at the last visit before j)

Each is one pooled logistic regression. If nobody misses a visit and comes back, h is 1. Otherwise
a subject who misses all the remaining visits cannot be told from one who left, which is likelier
the fewer remain. So both regressions then also depend on how many do.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._data.design import Design
from .._data.panel import Panel
from .._snmm.treatment import Logistic
from .._utils.checks import Array
from .._utils.errors import EstimationError
from .._utils.linalg import gram, independent_columns
from .._utils.partitions import Partitions
from .schedule import Schedule, sum_before

# Those who miss half of their visits miss four in a row once in 16 times, so the end of the
# study matters little from further away.
_NEAR_THE_END = (1, 2, 3)
_EVENTS_PER_COLUMN = 5  # with fewer, a group's own slopes add more noise than they remove bias


@dataclass(frozen=True, eq=False)
class Predictors:
    """`values` has a row for each of the design's `columns`, and `panel`'s rows as its columns."""

    design: Design
    columns: Array
    values: Array

    @classmethod
    def of(cls, design: Design, panel: Panel, unknown: dict[str, Array]) -> "Predictors":
        """Visits at which some variables are `unknown` get coefficients of their own, without."""
        if not unknown:
            return cls(design, design.propensity, panel.columns[design.propensity])
        patterns, which = np.unique(list(unknown.values()), axis=1, return_inverse=True)
        columns, values = [], []
        for number, pattern in enumerate(patterns.T):
            lacking = {name for name, lacks in zip(unknown, pattern, strict=True) if lacks}
            known = [k for k in design.propensity if lacking.isdisjoint(design.variables([k]))]
            columns += known
            values.append(panel.columns[known] * (which.ravel() == number))
        return cls(design, np.array(columns), np.vstack(values))

    def log_chances(self, rows: Array, came: Array, groups: list[Array]) -> Array:
        """log P(came) at these rows. Each group has its own intercept, and slopes if it can."""
        if came.all():
            return np.zeros(len(came))
        shared = self.values[:, rows]
        columns, values = [self.columns], [shared]
        for group in groups:
            events = min(np.sum(group & came), np.sum(group & ~came))
            used = slice(None if events >= _EVENTS_PER_COLUMN * len(shared) else 1)
            columns.append(self.columns[used])
            values.append(shared[used] * group)
        matrix, ones, each = np.vstack(values), np.ones(len(came)), np.arange(len(came) + 1)
        kept = np.arange(len(matrix))[independent_columns(gram(matrix, ones))]
        # The regression is pooled, so each row may stand alone.
        panel = Panel(matrix, ones, 1.0 * came[None], ones, ones, each, each[:-1], each[:-1])
        recipes = [self.design.columns[k] for k in np.concatenate(columns)]
        design = replace(self.design, columns=recipes)
        model = Logistic(kept, np.zeros(0)).fit(Partitions([panel]), design, ones)
        return -np.logaddexp(0, -model.params @ matrix[kept])


def inverse_chances(
    predictors: Predictors, panel: Panel, schedule: Schedule, stabilize: bool
) -> Array:
    """1 / P(attends) at each attended visit; if `stabilize`, times the share who attend it."""
    missed, due, number = schedule.missed, schedule.due, schedule.number
    at_risk = np.flatnonzero(due > 0)
    returns = np.append(panel.positions[1:] > 0, False) & (missed < due)
    # One trial for each due visit up to a return, but for the last due, which is then certain.
    counts = returns * np.minimum(missed + 1, due - 1)
    last_seen = np.repeat(np.arange(panel.n_rows), counts)
    waited = np.arange(len(last_seen)) - np.repeat(np.cumsum(counts) - counts, counts)
    came = waited == missed[last_seen]
    near = () if came.all() else _NEAR_THE_END

    log_s, log_h = np.zeros((2, panel.n_rows))
    try:
        groups = [due[at_risk] == k for k in near]
        log_s[at_risk] = predictors.log_chances(at_risk, returns[at_risk], groups)
    except EstimationError as error:
        raise EstimationError(
            "The formula predicts perfectly who drops out, so no one who stayed can stand in for "
            "those who left. Leave out any variable that records the dropout itself."
        ) from error
    # Where the covariates say exactly who comes, as if groups have their own schedules, h is 1.
    with suppress(EstimationError):
        groups = [waited > 0, *(due[last_seen] - waited - 1 == k for k in near)]
        log_h[last_seen[came] + 1] = predictors.log_chances(last_seen, came, groups)[came]
    if stabilize:  # the same chances without covariates, at each visit's number
        log_s[at_risk] -= _log_shares(number[at_risk], returns[at_risk])
        log_h[last_seen[came] + 1] -= _log_shares(number[last_seen] + waited, came)[came]
    return np.exp(-sum_before(panel, log_s) - log_h)


def _log_shares(visits: Array, came: Array) -> Array:
    return np.log(np.bincount(visits, came).clip(1)[visits] / np.bincount(visits)[visits])
