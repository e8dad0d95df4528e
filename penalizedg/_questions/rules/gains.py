"""What a policy is worth, on subjects that no rule was learned from. This is the only evaluator.

A policy's worth is the mean of its last stage's target with the first decision exchanged for the
policy's, less that decision's cost. For one visit all policies share a stage, the fit itself. For
several, each has its own, whose target holds the policy's later decisions and their costs.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ..._checks.treatment import open_rows
from ..._data.panel import Panel
from ..._fitting.repeating import repeat
from ..._methods.base import FullModel
from ..._snmm.equation import Equation
from ..._utils.checks import Array
from ..._utils.partitions import Partitions
from ..._utils.pooling import pool
from ..analysis import Analysis
from ..contrasts import Contrast, read_contrasts
from ..effects.extrapolation import extrapolation
from ..effects.means import StandardizedMeans, standardize
from ..effects.members import Members
from ..effects.scores import Modelled, RowFit, corrected
from ..estimates import EffectSummary, Estimates, pooled
from .folds import held_out
from .rule import Aim, Rule, rule_of

_SHARES = np.linspace(0, 1, 21)  # of the visits treated, along the curve


@dataclass(frozen=True, eq=False)
class _Worth(Modelled):
    """A row's target under the reference, its benefit over that, whether it is treated, and 1.

    A panel's `subgroups` has the arm that each row is to get, or -1 where it is not judged. With
    the `average` over the treated, each row gets the arm that it had.
    """

    average: Modelled
    aim: Aim
    known: bool

    width = 4

    @property
    def reads(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.average.reads

    def members(self, chunk: Panel, n_groups: int) -> Members:
        assert chunk.subgroups is not None
        return Members(chunk.weights * (chunk.subgroups >= 0))

    def __call__(self, chunk: Panel, fit: RowFit, contrast: Contrast) -> Array:
        design, gains, shares = self.equation.coefficients.design, [], []
        costs = np.broadcast_to(self.aim.of_rows(chunk), chunk.treatment.shape)
        unit = self.aim.sign * design.outcome.unit
        for arm, each in enumerate(read_contrasts(design, None), 1):
            gets = (chunk.subgroups == arm) | (self.average.over == "treated")
            gets &= open_rows(chunk, self.known)
            target, base, share = self.average(chunk, fit, each) * gets
            gains.append(unit * (target - base) - costs[arm - 1] * share)
            shares.append(share)
        untreated = Modelled(self.equation, "all")(chunk, fit, contrast)[1]
        return np.array([unit * untreated, sum(gains), sum(shares), np.ones(chunk.n_rows)])


@dataclass(frozen=True, eq=False)
class Evaluator:
    """Over the rows that are `judged`. With `corrects`, a gain has the weighted residuals too."""

    aim: Aim
    judged: Array
    corrects: bool

    def score(
        self, full: FullModel, whom: str, equation: Equation, over: str, *rows: Any
    ) -> _Worth:
        average = corrected(equation, whom, *rows) if self.corrects else Modelled(equation, whom)
        return _Worth(equation, over, average, self.aim, full.stage.settings.known_scores)

    def worth(self, full: FullModel, arms: Any) -> StandardizedMeans:
        """Under these `arms`, or if that is None under those that were given."""
        whom = "treated" if arms is None else "all"
        codes = Partitions[Array]([np.where(self.judged, 0 if arms is None else arms, -1)])
        contrasts = read_contrasts(full.stage.design, None)
        scoring = partial(self.score, full, whom)
        return standardize(full, contrasts[:1], "all", (1, codes), self.corrects, scoring)


class Gains(NamedTuple):
    """`values` has the rule, treating all, as given, and then the rule less each of the last two.

    `shares` are those of the visits that the first three treat, and `arm` is what all would get.
    For one visit, `curve` has shares of the visits, the gain at each when those who benefit
    most come first, and its standard error.
    """

    values: EffectSummary
    shares: Array
    arm: int
    curve: Array


def _curve(panel: Panel, folds: Array, benefits: Array, scores: Array) -> Array:
    """Rows are ranked within their fold, and tied ones are each treated in part."""
    weights, above, tied = panel.weights * (folds >= 0), *np.ones((2, panel.n_rows))
    for fold in np.unique(folds[folds >= 0]):
        rows_in = (folds == fold) & (weights > 0)
        ranks = np.unique(-benefits[rows_in], return_inverse=True)[1]
        sizes = np.bincount(ranks, weights[rows_in]) / weights[rows_in].sum()
        above[rows_in], tied[rows_in] = (np.cumsum(sizes) - sizes)[ranks], sizes[ranks]
    rows = []
    for share in _SHARES:
        gain, treated = scores[1:3] * np.clip((share - above) / tied, 0, 1)
        mean = np.average(gain, weights=weights)
        influences = panel.units.subject_sums(weights * (gain - mean)) / weights.sum()
        rows.append([np.average(treated, weights=weights), mean, np.linalg.norm(influences)])
    return np.transpose(rows)


def joined_worth(policies: Iterable[StandardizedMeans]) -> Estimates:
    return reduce(Estimates.joined, (policy.means for policy in policies))


def _judged(full: FullModel, folds: Array, benefits: Array, aim: Aim) -> tuple[Estimates, Array]:
    """In one data set: each policy's worth at one visit, and the curve."""
    evaluator = Evaluator(aim, folds >= 0, corrects=True)
    contrasts = read_contrasts(full.stage.design, None)
    policies = [0, benefits.argmax(axis=0), None, *range(1, len(benefits))]
    each = [evaluator.worth(full, arms) for arms in policies]
    (rows,) = full.sandwich.working.panels.parts
    rows = replace(rows, subgroups=1 + benefits[1:].argmax(axis=0))
    score = evaluator.score(full, "all", full.sandwich.equation, "all", full.stage.panels, 1)
    row_fit = each[0].row_fit
    scores = np.hstack([score(chunk, row_fit(chunk), contrasts[0]) for chunk in rows.chunks()])
    curve = _curve(rows, folds, benefits[1:].max(axis=0), scores)
    return joined_worth(each).noting(extrapolation(full, contrasts, "all")), curve


def compared(found: Sequence[Estimates], curve: Array) -> Gains:
    """Each imputation has the worth of treating nobody, of the rule, as given, and of each arm."""
    size = len(found[0].values)
    untreated, benefit, share = np.eye(size).reshape(-1, 3, size).swapaxes(0, 1)
    gains = untreated + benefit - untreated[0]
    means = np.mean([each.values for each in found], axis=0)
    arm = 1 + int(np.argmax(gains[3:] @ means))
    shown = [1, 2 + arm, 2]
    weights = np.vstack([gains[shown], gains[1] - gains[shown[1:]]])
    return Gains(pooled(each.combined(weights) for each in found), share[shown] @ means, arm, curve)


def one_visit_gains(analysis: Analysis, aim: Aim, rng: Any, tick: Callable[[], Any]) -> Gains:
    stages = analysis.stages

    def learn(units: Array) -> list[Rule]:
        tick()
        return [
            rule_of(repeat(analysis.fitted, [s.on_units(units) for s in stages], refit=True), aim)
        ]

    folds, benefits, remarks = held_out(
        [s.as_written().panels.parts[0] for s in stages], learn, rng
    )
    pairs = zip(analysis.versions, benefits[:, 0], strict=True)
    found, curves = zip(*(_judged(v.full.flexible, folds, b, aim) for v, b in pairs), strict=True)
    treated, means, errors = np.swapaxes(curves, 0, 1)
    curve = np.array([treated.mean(axis=0), *pool(means, errors**2)[:2]])
    return compared([each.noting(remarks) for each in found], curve)
