"""The risk within k visits under the treatments d, for k = 1, 2, ...

    V_k[j] = h[j] + (1 - h[j]) (1 - g[j]) c_k[j],    with each model taken at d[j], and c_1 = 0

h is the hazard of the event at visit j, and g that of a competing death. c_k is the mean of
V_k-1[j + 1] among those who had neither and were seen again. Each is a regression on the log odds,
pooled over the visits, so every V lies between 0 and 1. The risk is V_k's mean at first visits.

Each model is of those who were still followed. So censoring may depend on the visit, the treatment
and the covariates, and someone who enters late counts from then on. Without covariates, and with an
intercept for each visit and arm, this is the estimate of Kaplan and Meier, or Aalen and Johansen.

If the event does not end follow-up, the risk is of having it at visit k: V_1 = h, and V_k = c_k.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..._utils.checks import Array
from ..._utils.errors import EstimationError
from ..._utils.partitions import Partitions
from ..estimates import Estimates
from . import tuning
from .logit import Regressors, Root, Trials, solve_logit
from .rows import RiskRows


class Model(NamedTuple):
    """A regression on some `rows`, with the units' `influences` on its coefficients."""

    rows: Partitions[RiskRows]
    root: Root
    influences: Partitions[Array]


class Hazards(NamedTuple):
    """The `models` of the event and of any competing death, and the `rows` of the later stages."""

    models: list[Model]
    rows: Partitions[RiskRows]
    ends: bool

    def behind(self, stage: Model | None) -> list[Model]:
        """The models that V is made of at this `stage`."""
        if stage is None:
            return self.models
        return [*self.models, stage] if self.ends else [stage]


class Prediction(NamedTuple):
    """A model's `chances` in every row under some treatments, and where it is `known`."""

    regressors: Regressors
    chances: Array
    known: Array


class Values(NamedTuple):
    """V in every row where it is `known`, and its `slopes` in each model's log odds."""

    values: Array
    known: Array
    slopes: list[tuple[Regressors, Array]]

    def moves(self, left: Regressors, weights: Array, rows: Array) -> Array:
        """The slopes of sum weights * left * V[rows] in the models' coefficients, side by side."""
        return np.hstack([left.cross(weights * s[rows], x.take(rows)) for x, s in self.slopes])


def _hazard_trials(rows: RiskRows, of_death: bool) -> Trials:
    panel, visits = rows.panel, rows.panel.visits
    if not rows.ends:
        seen = np.flatnonzero((panel.weights > 0) & panel.is_measured)
        return rows.trials(seen, panel.outcome[seen], panel.weights[seen])
    at_risk = np.flatnonzero((panel.weights > 0) & ~(visits.failed & of_death))
    happened = (visits.died if of_death else visits.failed)[at_risk]
    weights = panel.weights * np.where(visits.ended, 1, rows.survived)
    return rows.trials(at_risk, 1.0 * happened, weights[at_risk])


def _stage_trials(rows: RiskRows, later: Values) -> Trials:
    """An outcome that goes on may decide who comes again, and the next row's weight knows that."""
    goes_on = np.flatnonzero(rows.goes_on & np.roll(later.known, -1))
    weighed = goes_on if rows.ends else goes_on + 1
    trials = rows.trials(goes_on, later.values[goes_on + 1], rows.panel.weights[weighed])
    return trials._replace(weighed=weighed)


def _in_earlier(rows: RiskRows, trials: Trials, params: Array) -> Array:
    """The slopes of the summed scores in the estimates behind the weights."""
    return trials.regressors.times(trials.residuals(params), rows.weight_slopes[:, trials.weighed])


def _in_later(trials: Trials, later: Values) -> Array:
    return later.moves(trials.regressors, trials.weights, trials.rows + 1)


def _influences(rows: RiskRows, trials: Trials, root: Root, slopes: Array, *later: Array) -> Array:
    own = rows.unit_sums(trials, trials.residuals(root.params))
    return root.inverse @ own + (root.inverse @ slopes) @ np.vstack([rows.inherited, *later])


def _n_slopes(trials: Trials) -> int:
    return len(trials.regressors.values)


def fit_hazard(rows: Partitions[RiskRows], of_death: bool = False) -> Model:
    trials = rows.map(_hazard_trials, of_death).persist()
    root = solve_logit(trials, np.zeros(trials.gather(_n_slopes)[0]), tuning.HAZARD_RIDGE)
    slopes = rows.total(_in_earlier, trials, root.params)
    return Model(rows, root, rows.map(_influences, trials, root, slopes).persist())


def _fit_stage(
    rows: Partitions[RiskRows], later: Partitions[Values], models: list[Model], last: Model | None
) -> Model:
    """`later` is V_k-1, from these `models`. The `last` stage is a good start."""
    trials = rows.map(_stage_trials, later).persist()
    start = np.zeros(trials.gather(_n_slopes)[0])
    if last is not None:
        start = last.root.params[len(last.root.known) :]
    root = solve_logit(trials, start, tuning.STAGE_RIDGE)
    slopes = np.hstack(
        [rows.total(_in_earlier, trials, root.params), trials.total(_in_later, later)]
    )
    influences = rows.map(_influences, trials, root, slopes, *(each.influences for each in models))
    return Model(rows, root, influences.persist())


def _regressors(rows: RiskRows, assigned: Array | None) -> Regressors:
    """Where there is no choice, or none is `assigned`, the treatment stays as it was."""
    panel = rows.panel
    if assigned is None:
        return rows.regressors(panel.treatment)
    return rows.regressors(np.where(panel.is_eligible, assigned, panel.treatment))


def _predicted(regressors: Regressors, root: Root) -> Prediction:
    return Prediction(
        regressors, expit(regressors.predictor(root.params)), root.known[regressors.cell]
    )


def _values(event: Prediction, death: Prediction | None, later: Prediction | None) -> Values:
    h = event.chances
    g, c = (0.0 if each is None else each.chances for each in (death, later))
    slopes = [(event.regressors, h * (1 - h) * (1 - (1 - g) * c))]
    if death is not None:
        slopes.append((death.regressors, -(1 - h) * g * (1 - g) * c))
    if later is None:
        return Values(h, event.known, slopes)
    slopes.append((later.regressors, (1 - h) * (1 - g) * c * (1 - c)))
    is_over = (1 - h) * (1 - g) < 1e-9  # nobody was left to go on
    return Values(h + (1 - h) * (1 - g) * c, event.known & (later.known | is_over), slopes)


def _values_at_a_visit(chance: Prediction) -> Values:
    regressors, chances, known = chance
    return Values(chances, known, [(regressors, chances * (1 - chances))])


class _Strategy:
    """The hazards under the treatments `assigned`, which all stages share."""

    def __init__(self, hazards: Hazards, assigned: object) -> None:
        models, rows, self.ends = hazards
        shared = models[0].rows.map(_regressors, assigned).persist()
        found = [shared.map(_predicted, each.root).persist() for each in models]
        self.event, self.death = found[0], found[1] if found[1:] else None
        self.regressors = (
            shared if rows is models[0].rows else rows.map(_regressors, assigned).persist()
        )

    def values(self, stage: Model | None) -> Partitions[Values]:
        later = stage and self.regressors.map(_predicted, stage.root)
        if not self.ends:
            return (later or self.event).map(_values_at_a_visit).persist()
        return self.event.map(_values, self.death, later).persist()


def _start_sums(rows: RiskRows, found: Values) -> tuple[Array, ...]:
    firsts = np.flatnonzero(rows.starts)
    weights, values = rows.panel.weights[firsts] / rows.balance[firsts], found.values[firsts]
    ones = Regressors(0 * firsts, 1, np.empty((0, len(firsts))))
    sums = np.array([weights * values, weights, ~found.known[firsts]])
    in_weights = sums[:2] @ rows.start_slopes[:, firsts].T
    return sums.sum(axis=1), in_weights, found.moves(ones, weights, firsts)[0]


def _start_influences(
    rows: RiskRows, found: Values, mean: float, total: float, slopes: Array, *models: Array
) -> Array:
    own = rows.starts * rows.panel.weights / rows.balance * (found.values - mean)
    earlier = slopes @ np.vstack([rows.inherited, *models])
    return (rows.panel.units.subject_sums(own) + earlier)[None] / total


def _risk(values: Partitions[Values], models: list[Model], n_units: int) -> Estimates:
    rows = models[0].rows
    (weighted, total, unknown), in_weights, in_models = rows.total(_start_sums, values)
    if unknown or not total:
        raise EstimationError("Nobody who could have followed the strategy was seen for that long.")
    mean = weighted / total
    slopes = np.append(in_weights[0] - mean * in_weights[1], in_models)
    earlier = (each.influences for each in models)
    influences = rows.map(_start_influences, values, mean, total, slopes, *earlier).persist()
    return Estimates(np.array([mean]), influences, np.array([[0, 0, n_units, n_units]]), n_units)


def risks(
    hazards: Hazards, later: object, firsts: list[object], n_units: int, planned: Array
) -> Iterator[list[Estimates]]:
    """After 1 visit and more, the risks under each of the treatments `firsts`, then `later`.

    There are none at a visit for which no outcome was `planned`.
    """
    continuing = _Strategy(hazards, later)
    starting = [continuing if each is later else _Strategy(hazards, each) for each in firsts]
    stage = None
    for is_planned in planned:
        values, models = continuing.values(stage), hazards.behind(stage)
        found = (values if each is continuing else each.values(stage) for each in starting)
        yield [_risk(each, models, n_units) for each in found] if is_planned else []
        stage = _fit_stage(hazards.rows, values, models, stage)
