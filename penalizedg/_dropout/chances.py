"""One pooled logistic regression of who comes to a visit, with what its estimation does to weights.

For a trial with the predictors x and the fitted chance p, log p has the slope (1 - p) x in the
coefficients. A unit's influence on those is I^-1 times its sum of w (came - p) x.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._data.design import Design
from .._data.formula.columns import Column
from .._data.panel import Panel, sum_chunks
from .._snmm.treatment import Logistic, Separated
from .._utils.checks import Array, known, quoted
from .._utils.errors import EstimationError
from .._utils.linalg import gram, independent_columns, invert, steady
from .._utils.partitions import Partitions
from . import tuning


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

    def moved(self, move: Callable[[Array], Array]) -> "Chances":
        """With the logs added up or passed on among the rows, by a linear `move`."""
        return Chances(move(self.logs), move(self.slopes), self.influences)


def jointly(*each: Chances) -> Chances:
    """The product of chances that have coefficients of their own."""
    logs, slopes, influences = zip(*each, strict=True)
    return Chances(np.sum(logs, axis=0), np.vstack(slopes), np.vstack(influences))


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
    """On a panel's `columns`, which have these `names`. The first is the constant.

    `ridge` is the prior precision of each slope. With `strict`, it is an error that some were
    certain not to come.
    """

    design: Design
    names: tuple[str, ...]
    ridge: float = 0.0
    strict: bool = True

    def fit(
        self, panels: Partitions[Panel], trials_of: Callable[..., Trials], *args: Any
    ) -> Partitions[Chances]:
        """``trials_of(panel, *args)`` gives each panel's trials."""
        every = panels.map(trials_of, *args).persist()
        absent, present = every.total(_counts)
        if not absent[0] or not present[0]:
            return panels.map(certain)
        # Where nobody was absent the chance is 1, and those trials say nothing of the rest.
        is_sure, events = absent[1:] == 0, np.minimum(absent, present)[1:]
        widths = np.where(events >= tuning.EVENTS_PER_COLUMN * len(self.names), len(self.names), 1)
        widths[every.gather(_n_groups)[0] :] = 1
        doubtful = every.map(_doubtful, is_sure).persist()
        trials = panels.map(_as_panel, doubtful, len(self.names), widths * ~is_sure).persist()
        names = [
            name for width in (len(self.names), *widths * ~is_sure) for name in self.names[:width]
        ]
        model = self._solved(trials, names, int(absent[0] + present[0]))
        trials = trials.map(model.predict).persist()
        inverse = invert(steady(sum_chunks(trials, model.information)) + np.diag(model.ridge))
        return panels.map(_chances, doubtful, trials, model.columns, inverse).persist()

    def lenient(self, panels: Partitions[Panel], *trials: Any) -> Partitions[Chances]:
        """`fit`, where predictors that say exactly who comes are part of the study's design."""
        try:
            return replace(self, strict=False).fit(panels, *trials)
        except Stranded:  # as when groups have their own schedules
            return panels.map(certain)

    def _solved(self, trials: Partitions[Panel], names: list[str], count: int) -> Logistic:
        columns = [Column(name, () if name == self.names[0] else ((name, 0),)) for name in names]
        design = replace(self.design, columns=columns, treatment_columns=columns[:1])
        kept = np.flatnonzero(independent_columns(sum_chunks(trials, _squares)))
        ridge = self.ridge * np.array([bool(columns[k].parts) for k in kept])

        def solved(ridge: Array) -> Logistic:
            try:
                return Logistic(kept, np.zeros(0), ridge).fit(trials, design, np.ones(count))
            except Separated as error:
                raise Stranded.through(error.terms) from error

        model = solved(ridge)
        if self.strict and sum_chunks(trials, _below, model, tuning.UNLIKELY) >= tuning.STRANDED:
            plain = solved(0 * ridge) if self.ridge else model
            if sum_chunks(trials, _below, plain, tuning.IMPOSSIBLE) >= tuning.STRANDED:
                raise Stranded.through(plain.strongest(trials, design))
        return model


def _counts(trials: Trials) -> Array:
    _, came, groups, visits = trials
    return np.array([~came, came]) @ np.vstack([np.ones(len(came)), groups, visits]).T


def _n_groups(trials: Trials) -> int:
    return len(trials.groups)


def _doubtful(trials: Trials, is_sure: Array) -> Trials:
    kept = ~np.vstack([trials.groups, trials.visits])[is_sure].any(axis=0)
    return Trials(*(field[..., kept] for field in trials))


def _as_panel(panel: Panel, trials: Trials, count: int, widths: Array) -> Panel:
    """The regression is pooled, so each trial may stand alone."""
    rows, came, groups, visits = trials
    shared = np.ones((1, len(rows))) if count == 1 else panel.columns[:, rows]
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


def _chances(panel: Panel, given: Trials, trials: Panel, kept: Array, inverse: Array) -> Chances:
    """`trials` has a row for each of those `given`, with its fitted chance."""
    rows, came = given.rows, given.came
    pulls, chances = trials.columns[kept] * trials.treatment_residual, known(trials.propensity)[0]
    logs, slopes = np.zeros(panel.n_rows), np.zeros((len(kept), panel.n_rows))
    logs[rows[came]], slopes[:, rows[came]] = np.log(chances[came]), pulls[:, came]
    count = len(panel.units.sizes)
    units = panel.units.spread(np.arange(count))[rows]
    scores = np.array([np.bincount(units, pull * trials.weights, count) for pull in pulls])
    return Chances(logs, slopes, inverse @ scores)
