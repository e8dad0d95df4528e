"""What a rule gains, judged on subjects that it was not learned from.

The units are dealt into folds. Each later fold is treated by the rule that the whole fit, selection
included, learns from the folds before it. Its rows' scores are then independent of that rule, and
of all earlier terms of the sum, so the usual variance holds. Cross-validation would let each fold
both teach and judge the others, which correlates the terms and claims gains that are not there.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._data.panel import Panel
from .._effects.analysis import Analysis
from .._effects.averages import Averaging, averaging_of
from .._effects.contrasts import Contrast, read_contrasts
from .._effects.extrapolation import extrapolation
from .._effects.record import Averages, Estimates
from .._effects.scores import Corrected, Modelled, RowFit, corrected
from .._inference.fitting import choose_model
from .._inference.full import FIT_ERRORS
from .._inference.treatment_checks import open_rows
from .._selection.problem import Problem
from .._snmm.equation import Equation
from .._utils.checks import Array
from .._utils.partitions import Partitions
from .._utils.warnings import give
from .rules import Aim, Rule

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

    values: Averages
    shares: Array
    arm: int
    curve: Array


def _learned(analysis: Analysis, panel: Panel, units: Array, aim: Aim) -> Rule:
    estimate, options = analysis.estimate, analysis.problem.options
    panel = panel.take_units(units)
    panel = replace(panel, weights=panel.weights / panel.weights.mean())
    problem = Problem(estimate.design.as_written(), Partitions([panel]), options)
    choice = choose_model(problem, estimate.options)
    params = (choice.refit() if estimate.refitted else choice).selection.params
    return Rule(choice.problem.products.coefficients, params, aim)


def _held_out(analysis: Analysis, panel: Panel, aim: Aim, rng: Any) -> tuple[Array, Array]:
    """Each row's fold, or -1 if it is not judged, and its benefits by the earlier folds' rule."""
    count, failure = len(panel.units.sizes), f"There are only {len(panel.units.sizes)}."
    dealt = np.random.default_rng(0 if rng is None else rng).permutation(count) * _FOLDS // count
    folds, judged = panel.units.spread(dealt), np.full(panel.n_rows, -1)
    benefits = np.zeros((1 + len(panel.treatment), panel.n_rows))
    for fold in range(_TEACHING, _FOLDS * (count >= _FOLDS)):
        try:
            rule = _learned(analysis, panel, np.flatnonzero(dealt < fold), aim)
        except FIT_ERRORS as error:  # too few so far, so this fold too only teaches
            failure = str(error)
            continue
        own = folds == fold
        judged[own], benefits[:, own] = fold, rule.benefits(panel)[:, own]
    if np.count_nonzero(judged[panel.units.starts[:-1]] >= 0) < 2:
        units = "subjects" if panel.clusters is None else "clusters"
        raise ValueError(
            f"The rule cannot be learned from some {units} and judged on the others. {failure}"
        )
    return judged, benefits


def _curve(panel: Panel, folds: Array, benefits: Array, scores: Array) -> Array:
    """Rows are ranked within their fold, and tied ones are each treated in part."""
    weights, above, tied = panel.weights * (folds >= 0), *np.ones((2, panel.n_rows))
    for fold in np.unique(folds[folds >= 0]):
        own = folds == fold
        ranks = np.unique(-benefits[own], return_inverse=True)[1]
        sizes = np.bincount(ranks, weights[own]) / weights[own].sum()
        above[own], tied[own] = (np.cumsum(sizes) - sizes)[ranks], sizes[ranks]
    rows = []
    for share in _SHARES:
        gain, treated = scores[:2] * np.clip((share - above) / tied, 0, 1)
        mean = np.average(gain, weights=weights)
        influences = panel.units.subject_sums(weights * (gain - mean)) / weights.sum()
        rows.append([np.average(treated, weights=weights), mean, np.linalg.norm(influences)])
    return np.transpose(rows)


def judged_rule(analysis: Analysis, aim: Aim, rng: Any) -> Gains:
    problem, design = analysis.problem, analysis.estimate.design
    if design.treatment.kind == "dose":
        raise ValueError(
            f"A rule chooses among arms, and {design.treatment.name!r} is a dose. Cut it into "
            "arms, or compare two doses with get_effect(compare=)."
        )
    if problem.panels.lazy:
        raise ValueError(
            "A Dask DataFrame does not support treatment_rule, which repeats the fit on parts of "
            "the subjects. Fit data.compute(), or a sample of its subjects."
        )
    (panel,), full = problem.treated.panels.parts, analysis.full.flexible
    folds, benefits = _held_out(analysis, design.as_written().complete(panel), aim, rng)
    contrasts, known = read_contrasts(design, None), problem.options.known_scores

    def averaging(arms: Any, whom: str = "all") -> Averaging:
        codes = Partitions[Array]([np.where(folds >= 0, arms, -1)])
        return averaging_of(
            full, contrasts[:1], "all", (1, codes), True, partial(_gain, aim, known, whom)
        )

    rule, given = averaging(benefits.argmax(axis=0)), averaging(0, "treated").means
    alike = [averaging(arm).means for arm in range(1, len(benefits))]
    best = int(np.argmax([each.values[0] for each in alike]))
    found: Estimates = rule.means.joined(alike[best]).joined(given)
    gains = np.eye(6)[::2]
    values = found.combined(np.vstack([gains, gains[0] - gains[1:]])).summed()
    (rows,) = full.sandwich.working.panels.parts
    rows = replace(rows, subgroups=1 + benefits[1:].argmax(axis=0))
    score = _gain(aim, known, "all", full.sandwich.equation, "all", full.problem.panels, 1)
    scores = np.hstack([score(chunk, rule.row_fit(chunk), contrasts[0]) for chunk in rows.chunks()])
    give(extrapolation(full, contrasts, "all"))
    return Gains(
        values, found.values[1::2], best + 1, _curve(panel, folds, benefits[1:].max(axis=0), scores)
    )
