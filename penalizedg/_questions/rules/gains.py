"""What a rule gains, judged on subjects that it was not learned from.

The units are dealt into folds. Each later fold is treated by the rule that the whole fit, selection
included, learns from the folds before it. Its rows' scores are then independent of that rule, and
of all earlier terms of the sum, so the usual variance holds. Cross-validation would let each fold
both teach and judge the others, which correlates the terms and claims gains that are not there.
"""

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
from ..._utils.errors import EstimationError
from ..._utils.partitions import Partitions
from ..._utils.pooling import pool
from ..._utils.warnings import Finding, give, remark
from ..analysis import Analysis
from ..contrasts import Contrast, read_contrasts
from ..effects.extrapolation import extrapolation
from ..effects.means import StandardizedMeans, standardize
from ..effects.scores import Corrected, Modelled, RowFit, corrected
from ..estimates import EffectSummary, Estimates, pooled
from .rule import Aim, Rule

# The first third only teaches: a rule learned from fewer would understate the final one's gain.
_FOLDS, _TEACHING = 6, 2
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

    def members(self, chunk: Panel, n_groups: int) -> Array:
        assert chunk.subgroups is not None
        return (chunk.weights * (chunk.subgroups >= 0))[None]

    def __call__(self, chunk: Panel, fit: RowFit, contrast: Contrast) -> Array:
        design, gains, shares = self.equation.coefficients.design, [], []
        for arm, each in enumerate(read_contrasts(design, None), 1):
            gets = (chunk.subgroups == arm) | (self.average.over == "treated")
            target, base, share = self.average(chunk, fit, each) * (
                gets & open_rows(chunk, self.known)
            )
            gains.append(
                self.aim.sign * design.outcome.unit * (target - base) - self.aim.cost * share
            )
            shares.append(share)
        return np.array([sum(gains), sum(shares), np.ones(chunk.n_rows)])


def _gain(aim: Aim, known: bool, whom: str, equation: Equation, over: str, *rows: Any) -> _Gain:
    return _Gain(equation, over, corrected(equation, whom, *rows), aim, known)


class Gains(NamedTuple):
    """`values` has the rule, treating all, as given, and then the rule less each of the last two.

    `shares` are those of the visits that the first three treat, and `arm` is what all would get.
    `curve` has shares of the visits, the gain at each when those who benefit most come first, and
    its standard error.
    """

    values: EffectSummary
    shares: Array
    arm: int
    curve: Array


def _held_out(analysis: Analysis, aim: Aim, rng: Any) -> tuple[Array, Array, list[Finding]]:
    """Each row's fold, or -1 if it is not judged, and its benefits by the earlier folds' rule.

    The benefits are shaped (imputations, arms, rows).
    """
    stages = analysis.stages
    panels = [stage.as_written().panels.parts[0] for stage in stages]
    units, remarks = panels[0].units, []
    count, failure = len(units.sizes), f"There are only {len(units.sizes)}."
    dealt = np.random.default_rng(0 if rng is None else rng).permutation(count) * _FOLDS // count
    folds, judged = units.spread(dealt), np.full(units.n_rows, -1)
    benefits = np.zeros((len(stages), 1 + len(units.treatment), units.n_rows))
    for fold in range(_TEACHING, _FOLDS * (count >= _FOLDS)):
        earlier = [stage.on_units(np.flatnonzero(dealt < fold)) for stage in stages]
        try:
            choices = repeat(analysis.fitted, earlier, refit=True)
        except EstimationError as error:
            failure = str(error)
            message = f"A fold was not judged, as no rule could be learned before it. {error}"
            remarks = [remark("fold-unjudged", message)]
            continue
        params = np.mean([choice.selection.params for choice in choices], axis=0)
        rule, rows = Rule(choices[0].stage.products.coefficients, params, aim), folds == fold
        judged[rows] = fold
        benefits[..., rows] = np.array([rule.benefits(panel) for panel in panels])[..., rows]
    if np.count_nonzero(judged[units.starts[:-1]] >= 0) < 2:
        whom = "subjects" if panels[0].clusters is None else "clusters"
        raise EstimationError(
            f"The rule cannot be learned from some {whom} and judged on the others. {failure}"
        )
    return judged, benefits, remarks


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


def judged_rule(analysis: Analysis, aim: Aim, rng: Any) -> Gains:
    stage, design = analysis.stages[0], analysis.fitted.design
    if design.treatment.kind == "dose":
        raise ValueError(
            f"A rule chooses among arms, and {design.treatment.name!r} is a dose. Cut it into "
            "arms, or compare two doses with get_effect(compare=)."
        )
    if stage.panels.lazy:
        raise ValueError(
            "A Dask DataFrame does not support treatment_rule, which repeats the fit on parts of "
            "the subjects. Fit data.compute(), or a sample of its subjects."
        )
    folds, benefits, remarks = _held_out(analysis, aim, rng)
    pairs = zip(analysis.versions, benefits, strict=True)
    found, curves = zip(*(_judged(v.full.flexible, folds, b, aim) for v, b in pairs), strict=True)
    gains, shares = pooled(found).values.reshape(-1, 2).T
    best = int(np.argmax(gains[2:]))
    shown = np.array([0, 2 + best, 1])
    picks = np.eye(2 * len(gains))[2 * shown]
    weights = np.vstack([picks, picks[0] - picks[1:]])
    values = pooled(each.combined(weights).noting(remarks) for each in found)
    give(values.findings)
    treated, means, errors = np.swapaxes(curves, 0, 1)
    curve = pool(means, errors**2)
    return Gains(values, shares[shown], best + 1, np.array([treated.mean(axis=0), *curve[:2]]))
