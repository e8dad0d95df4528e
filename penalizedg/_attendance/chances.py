"""One pooled logistic regression of who comes to a visit, with what its estimation does to weights.

For a trial with the predictors x and the fitted chance p, log p has the slope (1 - p) x in the
coefficients. A unit's influence on those is I^-1 times its sum of w (came - p) x.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._data.design import Design
from .._data.formula.columns import Column
from .._data.panel import Panel, sum_chunks
from .._snmm.treatment import Logistic, Separated
from .._utils.checks import Array, known, quoted
from .._utils.errors import EstimationError
from .._utils.linalg import gram, independent_columns, invert, steady
from .._utils.partitions import Partitions

_EVENTS_PER_COLUMN = 5  # with fewer, a group's own slopes add more noise than they remove bias
_UNLIKELY, _IMPOSSIBLE = 0.15, 1e-5  # chances: worth a second look, and what separation leaves
_STRANDED = 10  # visits; a few can be separated from the rest by chance


class Trials(NamedTuple):
    """The chances to come, each judged by the predictors of one of a panel's `rows`.

    Each of the `groups` has its own intercept, and slopes if it can. `visits` have intercepts only.
    """

    rows: Array
    came: Array
    groups: Array
    visits: Array


class Chances(NamedTuple):
    """Each row's log chance where its trial came off, and else 0.

    `slopes` has that value's in the coefficients, and `influences` the units' on them.
    """

    logs: Array
    slopes: Array
    influences: Array


class Stranded(EstimationError):
    """Some subjects were certain not to come back."""

    @classmethod
    def through(cls, terms: list[str]) -> "Stranded":
        return cls(
            "The model of dropout predicts perfectly who leaves, through "
            f"{quoted(terms) or 'the time'}, so no one who stayed can stand in for them. Leave out "
            "any variable that records the dropout itself, or those subjects. If they died, or had "
            "an event that ends follow-up, name its column with death=."
        )


@dataclass(frozen=True, eq=False)
class Regression:
    """On a panel's `predictors`, which have these `names`. The first is the constant.

    `ridge` is the prior precision of each slope. With `strict`, it is an error that some were
    certain not to come.
    """

    design: Design
    names: tuple[str, ...]
    ridge: float = 0.0
    strict: bool = True

    def fit(
        self, panels: Partitions[Panel], trials_of: Callable[[Panel], Trials]
    ) -> Partitions[Chances]:
        pairs = panels.map(_with_trials, trials_of).persist()
        absent, present = pairs.total(_counts)
        if not absent[0]:
            return panels.map(certain)
        # Where nobody was absent the chance is 1, and those trials say nothing of the rest.
        is_sure, events = absent[1:] == 0, np.minimum(absent, present)[1:]
        widths = np.where(events >= _EVENTS_PER_COLUMN * len(self.names), len(self.names), 1)
        widths[pairs.gather(_n_groups)[0] :] = 1
        pairs = pairs.map(_doubtful, is_sure).persist()
        trials = pairs.map(_as_panel, len(self.names), widths * ~is_sure).persist()
        names = [
            name for width in (len(self.names), *widths * ~is_sure) for name in self.names[:width]
        ]
        model = self._solved(trials, names, int(absent[0] + present[0]))
        trials = trials.map(model.predict).persist()
        inverse = invert(steady(sum_chunks(trials, model.information)) + np.diag(model.ridge))
        return pairs.pair(trials).map(_chances, model.columns, inverse).persist()

    def _solved(self, trials: Partitions[Panel], names: list[str], count: int) -> Logistic:
        columns = [Column(name, ((name, 0),) * (name != self.names[0])) for name in names]
        design = replace(self.design, columns=columns, treatment_columns=columns[:1])
        kept = np.flatnonzero(independent_columns(sum_chunks(trials, _squares)))
        ridge = self.ridge * np.array([bool(columns[k].parts) for k in kept])

        def solved(ridge: Array) -> Logistic:
            try:
                return Logistic(kept, np.zeros(0), ridge).fit(trials, design, np.ones(count))
            except Separated as error:
                raise Stranded.through(error.terms) from error

        model = solved(ridge)
        if self.strict and sum_chunks(trials, _below, model, _UNLIKELY) >= _STRANDED:
            plain = solved(0 * ridge) if self.ridge else model
            if sum_chunks(trials, _below, plain, _IMPOSSIBLE) >= _STRANDED:
                raise Stranded.through(plain.strongest(trials, design))
        return model


def _with_trials(panel: Panel, trials_of: Callable[[Panel], Trials]) -> tuple[Panel, Trials]:
    return panel, trials_of(panel)


def _counts(pair: tuple[Panel, Trials]) -> Array:
    _, came, groups, visits = pair[1]
    return np.array([~came, came]) @ np.vstack([np.ones(len(came)), groups, visits]).T


def _n_groups(pair: tuple[Panel, Trials]) -> int:
    return len(pair[1].groups)


def _doubtful(pair: tuple[Panel, Trials], is_sure: Array) -> tuple[Panel, Trials]:
    panel, trials = pair
    kept = ~np.vstack([trials.groups, trials.visits])[is_sure].any(axis=0)
    return panel, Trials(*(field[..., kept] for field in trials))


def _as_panel(pair: tuple[Panel, Trials], count: int, widths: Array) -> Panel:
    """The regression is pooled, so each trial may stand alone."""
    panel, (rows, came, groups, visits) = pair
    shared = np.ones((1, len(rows))) if count == 1 else known(panel.predictors)[:, rows]
    blocks = zip(np.vstack([groups, visits]), widths, strict=True)
    matrix = np.vstack([shared, *(shared[:width] * group for group, width in blocks)])
    ones, each = np.ones(len(rows)), np.arange(len(rows) + 1)
    return Panel(matrix, ones, 1.0 * came[None], ones, panel.weights[rows], each, rows, rows)


def _squares(chunk: Panel) -> Array:
    return gram(chunk.columns)


def _below(chunk: Panel, model: Logistic, chance: float) -> int:
    return int(np.count_nonzero(known(model.predict(chunk).propensity) < chance))


def certain(panel: Panel) -> Chances:
    rows, units = panel.n_rows, len(panel.units.sizes)
    return Chances(np.zeros(rows), np.empty((0, rows)), np.empty((0, units)))


def _chances(both: tuple[tuple[Panel, Trials], Panel], kept: Array, inverse: Array) -> Chances:
    (panel, (rows, came, *_)), trials = both
    pulls, chances = trials.columns[kept] * trials.treatment_residual, known(trials.propensity)[0]
    logs, slopes = np.zeros(panel.n_rows), np.zeros((len(kept), panel.n_rows))
    logs[rows[came]], slopes[:, rows[came]] = np.log(chances[came]), pulls[:, came]
    count = len(panel.units.sizes)
    units = panel.units.spread(np.arange(count))[rows]
    scores = np.array([np.bincount(units, pull * trials.weights, count) for pull in pulls])
    return Chances(logs, slopes, inverse @ scores)
