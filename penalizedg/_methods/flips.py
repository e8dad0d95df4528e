"""Test that the effect is the same for everyone, by flipping the signs of the subjects' scores.

At the fit with one effect for everyone, u_i is a subject's (or cluster's) score for the candidates,
less its projection on its scores for what was fitted. With z = T' sum u_i standardized by term, and
R = T' (sum u_i u_i') T, there are three statistics:

    the largest term's z'z     for one clear modifier,
    z'z                        for many faint ones,
    z'R z                      for faint ones that share a cause.

They are joined by the harmonic mean of their p-values, which is judged within the same flips. A
quadratic form in the inverse sandwich would reject far too often with many candidates.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.special import chdtrc

from .._data.formula.columns import Column
from .._data.formula.derived import Derived
from .._data.panel import Panel, per_subject
from .._stage.sandwich import Influence, Sandwich
from .._stage.stage import Stage
from .._utils.checks import Array
from .._utils.linalg import gram, solve
from .._utils.partitions import Partitions
from .._utils.pooling import joint_test
from .evidence import ModificationTest
from .terms import Terms, tail_inflation

_FLIPS = 3999  # a p-value of 0.05 is then within 0.007 of that from every flip
_FINEST = 0.001  # below this too few flips are beyond the statistic to tell how far out it is
_MOST_UNITS = 1000  # flipped sums of more are drawn from their normal limit, which reads no rows
# The level that goes to the screened curves and products. With the 0.3 that they have in the
# selection, one linear modifier would be found less often than by the selection's own test.
_SHAPES_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class _Scorer:
    """u_i, each at the effect that the other subjects give.

    A subject of high leverage draws the fitted effect towards itself, and its own score would
    then understate how far it moves the sum. `projection` takes all scores to the candidates'.
    """

    common: Influence
    every: Influence
    projection: Array

    def __call__(self, chunk: Panel) -> Array:
        scorer, equation = self.every.scorer, self.common.scorer.equation
        main = equation.coefficients.main
        shifts = equation.regressors(chunk)[main] * chunk.units.spread(self.common(chunk)[main])
        residuals = scorer.equation.residuals(chunk, scorer.params) + shifts.sum(axis=0)
        decorrelated = scorer.structure.weigh(chunk, scorer.dependence, residuals[None])
        scores = chunk.units.subject_sums(scorer.equation.instruments(chunk) * decorrelated)
        return self.projection @ scores


def _scores(stage: Stage) -> tuple[list[Column], Array, Partitions[Array]]:
    """The candidates as written, their total score, and each unit's."""
    table = stage.products.coefficients
    columns = {k: table.design.columns[table.columns[k]] for k in table.modifiers}
    written = [k for k, column in columns.items() if not isinstance(column, Derived)]
    fitted = np.delete(table.all, table.modifiers)
    common = stage.solve(kept=fitted)
    every = Sandwich(common.sandwich.working, common.params, table.all)
    projection = np.eye(len(table))[written]
    projection[:, fitted] = -solve(
        common.sandwich.bread.T, every.bread[np.ix_(written, fitted)].T
    ).T
    scorer, working = _Scorer(common.sandwich.influence, every.influence, projection), every.working
    scores = working.panels.map(per_subject, scorer, len(written), working.chunk_rows).persist()
    total = (every.target - every.bread @ common.params)[written]
    return [columns[k] for k in written], total, scores


def _flipped(scores: Partitions[Array], whitening: Array, correlation: Array, count: int) -> Array:
    """z under each flip of the `count` units, from a fixed seed."""
    rng = np.random.default_rng(0)
    if count > _MOST_UNITS:
        sizes, directions = np.linalg.eigh(correlation)
        return directions * np.sqrt(sizes.clip(0)) @ rng.normal(size=(len(sizes), _FLIPS))
    units = whitening.T @ np.hstack(scores.gather(np.asarray))
    units = units[:, np.argsort(np.sum(units**2, axis=0))]  # so that labels do not matter
    # Units without weight are not in `count`, but have their scores of 0 here.
    return units @ (2.0 * rng.integers(2, size=(units.shape[1], _FLIPS), dtype=bool) - 1)


def _share_beyond(values: Array) -> Array:
    """For each value, the share of them that are at least as large."""
    return 1 - np.searchsorted(np.sort(values), values) / len(values)


def joined_pvalue(z: Array, blocks: list[slice], correlation: Array) -> float:
    """`z` has the observed scores in its first column, and a flip's in each of the others."""
    squares = np.add.reduceat(z**2, [block.start for block in blocks])
    df = np.array([block.stop - block.start for block in blocks])
    least = np.min([chdtrc(d, squares[df == d].max(axis=0)) for d in np.unique(df)], axis=0)
    statistics = (-least, squares.sum(axis=0), np.sum(z * (correlation @ z), axis=0))
    return float(_share_beyond(np.sum([1 / _share_beyond(each) for each in statistics], 0))[0])


def flip_test(stages: list[Stage]) -> ModificationTest:
    """Over imputations, the mean scores are flipped, and each term's z has Rubin's variance."""
    (columns, *_), totals, each = zip(*map(_scores, stages), strict=True)
    summed = reduce(lambda first, second: first.map(np.add, second), each)
    information, terms = summed.total(gram), Terms(columns)
    whitening, blocks = terms.whitening(information)
    named = {n: b for n, b in zip(terms.names, blocks, strict=True) if b.stop > b.start}
    values = np.array(totals) @ whitening
    within = whitening.T @ np.array([scores.total(gram) for scores in each]) @ whitening
    observed, tests = values.mean(axis=0), []
    for name, block in named.items():
        df, test = block.stop - block.start, joint_test(values[:, block], within[:, block, block])
        variance = np.trace(within[:, block, block].mean(axis=0)) / df * (1 + test.increase)
        observed[block] /= np.sqrt(variance * tail_inflation(df, test.df))
        statistic = float(observed[block] @ observed[block])
        tests.append((chdtrc(df, statistic), -statistic, name))
    correlation, count = whitening.T @ information @ whitening, stages[0].products.n_units
    z = np.column_stack([observed, _flipped(summed, whitening, correlation, count)])
    # Of the 2^n flips, two leave the scores as they were observed.
    pvalue = max(joined_pvalue(z, list(named.values()), correlation), 2.0 ** (1 - count))
    return ModificationTest(-min(tests)[1], pvalue, min(tests)[2])


def joined_test(
    stages: list[Stage], searched: ModificationTest, shares: dict[str, float]
) -> ModificationTest:
    """The flips' test, or that of the best term `searched` if it is a curve or a product.

    Shapes were screened on these data, so they cannot be flipped. They keep the p-value of the
    search, which divided its error rate in these `shares`.
    """
    flipped, for_shapes = flip_test(stages), 1 - shares["linear"]
    pvalue = min(flipped.pvalue / (1 - _SHAPES_SHARE * (for_shapes > 0)), 1.0)
    design = stages[0].design
    if searched.term not in {design.columns[k].term for k in design.original.blip}:
        if (shape := searched.pvalue * for_shapes / _SHAPES_SHARE) < pvalue:
            return ModificationTest(searched.statistic, shape, searched.term)
    elif pvalue < _FINEST:
        pvalue = min(pvalue, searched.pvalue)
    return ModificationTest(flipped.statistic, pvalue, flipped.term)
