"""What a rule for one visit gains, judged on subjects that it was not learned from."""

from collections.abc import Callable, Sequence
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
from ..effects.scores import Corrected, Modelled, RowFit, corrected
from ..estimates import EffectSummary, Estimates, pooled
from .folds import held_out
from .rule import Aim, Rule, rule_of

_SHARES = np.linspace(0, 1, 21)  # of the visits treated, along the curve


@dataclass(frozen=True, eq=False)
class _Gain(Modelled):
    """A row's benefit over the reference, whether it is treated, and 1.

    A panel's `subgroups` has the arm that each row is to get, or -1 where it is not judged. With
    the `average` over the treated, each row gets the arm that it had.
    """

    average: Corrected
    aim: Aim
    known: bool

    reads = Corrected.reads

    def members(self, chunk: Panel, n_groups: int) -> Members:
        assert chunk.subgroups is not None
        return Members(chunk.weights * (chunk.subgroups >= 0))

    def __call__(self, chunk: Panel, fit: RowFit, contrast: Contrast) -> Array:
        design, gains, shares = self.equation.coefficients.design, [], []
        costs = np.broadcast_to(self.aim.of_rows(chunk), chunk.treatment.shape)
        for arm, each in enumerate(read_contrasts(design, None), 1):
            gets = (chunk.subgroups == arm) | (self.average.over == "treated")
            target, base, share = self.average(chunk, fit, each) * (
                gets & open_rows(chunk, self.known)
            )
            gains.append(
                self.aim.sign * design.outcome.unit * (target - base) - costs[arm - 1] * share
            )
            shares.append(share)
        return np.array([sum(gains), sum(shares), np.ones(chunk.n_rows)])


def _gain(aim: Aim, known: bool, whom: str, equation: Equation, over: str, *rows: Any) -> _Gain:
    return _Gain(equation, over, corrected(equation, whom, *rows), aim, known)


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
        rows_in = folds == fold
        ranks = np.unique(-benefits[rows_in], return_inverse=True)[1]
        sizes = np.bincount(ranks, weights[rows_in]) / weights[rows_in].sum()
        above[rows_in], tied[rows_in] = (np.cumsum(sizes) - sizes)[ranks], sizes[ranks]
    rows = []
    for share in _SHARES:
        gain, treated = scores[:2] * np.clip((share - above) / tied, 0, 1)
        mean = np.average(gain, weights=weights)
        influences = panel.units.subject_sums(weights * (gain - mean)) / weights.sum()
        rows.append([np.average(treated, weights=weights), mean, np.linalg.norm(influences)])
    return np.transpose(rows)


def _judged(full: FullModel, folds: Array, benefits: Array, aim: Aim) -> tuple[Estimates, Array]:
    """In one data set: the gain and the share treated under each policy, and the curve.

    The policies are the rule, treatment as given, and then each arm for all.
    """
    contrasts, known = read_contrasts(full.stage.design, None), full.stage.settings.known_scores

    def under(arms: Any, whom: str = "all") -> StandardizedMeans:
        subgroups = (1, Partitions[Array]([np.where(folds >= 0, arms, -1)]))
        scoring = partial(_gain, aim, known, whom)
        return standardize(full, contrasts[:1], "all", subgroups, correct=True, scoring=scoring)

    rule = under(benefits.argmax(axis=0))
    policies = [rule, under(0, "treated"), *map(under, range(1, len(benefits)))]
    found = reduce(Estimates.joined, (policy.means for policy in policies))
    (rows,) = full.sandwich.working.panels.parts
    rows = replace(rows, subgroups=1 + benefits[1:].argmax(axis=0))
    score = _gain(aim, known, "all", full.sandwich.equation, "all", full.stage.panels, 1)
    scores = np.hstack([score(chunk, rule.row_fit(chunk), contrasts[0]) for chunk in rows.chunks()])
    curve = _curve(rows, folds, benefits[1:].max(axis=0), scores)
    return found.noting(extrapolation(full, contrasts, "all")), curve


def compared(found: Sequence[Estimates], count: int) -> tuple[EffectSummary, Array]:
    """`Gains.values`, and the places of its three policies among these `count`.

    Each imputation has the gains of the rule, of treatment as given, and then of each arm.
    """
    shown = np.array([0, 2 + np.argmax(pooled(found).values[2:count]), 1])
    picks = np.eye(len(found[0].values))[shown]
    return pooled(each.combined(np.vstack([picks, picks[0] - picks[1:]])) for each in found), shown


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
    count = len(found[0].values) // 2
    values, shown = compared(
        [e.combined(np.eye(2 * count)[::2]).noting(remarks) for e in found], count
    )
    treated, means, errors = np.swapaxes(curves, 0, 1)
    curve = np.array([treated.mean(axis=0), *pool(means, errors**2)[:2]])
    return Gains(values, pooled(found).values[1::2][shown], int(shown[1]) - 1, curve)
