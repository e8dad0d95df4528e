"""A few estimates with each subject's influence on them, and the table that follows.

Averages, subgroups, contrasts and lags are all held this way. Whatever is a smooth function of
them takes its influences from theirs, by the chain rule.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from .._data.links import Link
from .._snmm.thin import HANDFUL
from .._stage.intervals import Weakness, score_columns
from .._utils.checks import Array
from .._utils.linalg import gram, independent_columns, invert, quadratic_forms
from .._utils.partitions import Partitions
from .._utils.pooling import joint_test, pool, total_covariance
from .._utils.warnings import Finding, usual_findings
from .contrasts import effect_table
from .weak import Strength


@dataclass(frozen=True, eq=False)
class Estimates:
    """`influences` has a (values, units) matrix for each panel: `n_units` subjects or clusters.

    `counts` has the subjects and the treated rows behind each value, and then the units with
    each of the two treatments.
    """

    values: Array
    influences: Partitions[Array]
    counts: Array
    n_units: int
    findings: tuple[Finding, ...] = ()
    strength: Strength | None = None  # of any instrument

    def noting(self, findings: Iterable[Finding]) -> Estimates:
        return replace(self, findings=(*self.findings, *findings))

    def is_thin(self, weights: Array) -> Array:
        """Whether each row of `weights` uses a value with a handful of units under a treatment."""
        return (weights != 0) @ (self.counts[:, 2:].min(axis=1) <= HANDFUL)

    def through(self, values: Array, slopes: Array) -> Estimates:
        """Functions of these, with their `slopes`. Each has the counts of the last that it uses."""
        last = slopes.shape[1] - 1 - np.argmax(slopes[:, ::-1] != 0, axis=1)
        influences = self.influences.map(_mixed, slopes)
        return replace(self, values=values, influences=influences, counts=self.counts[last])

    def combined(self, weights: Array) -> Estimates:
        return self.through(weights @ self.values, weights)

    def joined(self, other: Estimates) -> Estimates:
        """These and then `other`, which come from the same subjects."""
        return replace(
            self,
            values=np.append(self.values, other.values),
            influences=stacked(self.influences, other.influences),
            counts=np.vstack([self.counts, other.counts]),
            findings=tuple(dict.fromkeys([*self.findings, *other.findings])),
        )


@dataclass(frozen=True, eq=False)
class EffectSummary:
    """`Estimates` on the link's scale without the subjects: what a table needs and a file holds.

    Those that were pooled over imputations have their fractions of missing information, `fmi`.
    """

    values: Array
    errors: Array
    df: Array
    n_subjects: Array
    n_treated: Array
    findings: tuple[Finding, ...] = ()
    fmi: Array | None = None
    weakness: Weakness | None = None  # of any instrument

    def table(self, link: Link, index: pd.Index | None, alpha: float) -> pd.DataFrame:
        more = {"n_subjects": self.n_subjects, "n_treated": self.n_treated}
        if self.fmi is not None:
            more["fmi"] = self.fmi
        values = pd.Series(self.values, index)
        table = effect_table(link, values, self.errors, alpha, self.df, **more)
        if self.weakness is None:
            return table
        found = score_columns(self.values, self.errors, alpha, self.df, self.weakness)
        limits = {name: link.mean(found[name]) for name in ("lower", "upper")}
        return table.assign(**limits, pvalue=found["pvalue"])


def pooled(answers: Iterable[Estimates]) -> EffectSummary:
    """A question's answer in each imputation as one, by Rubin's rules. An ordinary fit has one.

    With c the influences, a variance is sum c^2, and its degrees of freedom are
    3 (sum c^2)^2 / sum c^4. That is the effective number of subjects: n if c is normal.
    """
    values, variances, df, counts, findings, weak = zip(*map(_summed, answers), strict=True)
    found = pool(np.array(values), np.array(variances), np.mean(df, axis=0))
    subjects, treated = np.rint(np.mean(counts, axis=0)).astype(int).T
    usual = tuple(usual_findings(findings))
    weakness = weak[0] and weak[0]._replace(
        covariance=np.mean([each.covariance for each in weak], axis=0),
        variance=np.mean([each.variance for each in weak], axis=0),
    )
    more = (subjects, treated, usual, found.fmi, weakness)
    return EffectSummary(found.values, found.errors, found.df, *more)


def pooled_covariance(answers: Sequence[Estimates]) -> Array:
    within = np.array([answer.influences.total(gram) for answer in answers])
    return total_covariance(np.array([answer.values for answer in answers]), within)


def _squared_distances(influences: Array, inverse: Array) -> float:
    return float(np.sum(quadratic_forms(inverse, influences.T) ** 2))


def zero_test(answers: list[Estimates]) -> float:
    """The p-value of all q values being 0, from each imputation's `answers`; NaN if there is none.

    With c the influences and C their cross-products, C rests on n = q (q + 2) / sum (c' C^-1 c)^2
    subjects in effect. As with Hotelling's test, the Wald statistic times (n - q + 1) / (n q) is
    then taken as F on q and n - q + 1 degrees of freedom. For one value that is its own t test.
    """
    count, covariances = len(answers[0].values), [each.influences.total(gram) for each in answers]
    if not count or not all(independent_columns(each).all() for each in covariances):
        return np.nan
    sums = [
        answer.influences.total(_squared_distances, invert(covariance))
        for answer, covariance in zip(answers, covariances, strict=True)
    ]
    effective = np.minimum(count * (count + 2) / np.array(sums), answers[0].n_units - 1).mean()
    if (df := effective - count + 1) <= 0:
        return np.nan
    test = joint_test(np.array([each.values for each in answers]), np.array(covariances), df)
    return float(fdtrc(count, test.df, test.statistic * df / effective))


def effective_df(variances: Array, fourth: Array, n_units: int) -> Array:
    """From the sums of the influences' squares and fourth powers; see `pooled`."""
    return np.minimum(3 * variances**2 / np.maximum(fourth, 1e-300), n_units - 1)


def _summed(answer: Estimates) -> tuple[Any, ...]:
    variances, fourth = answer.influences.total(_moments)
    df = effective_df(variances, fourth, answer.n_units)
    weakness = answer.strength and answer.strength.weakness(answer.influences, answer.counts[:, 1])
    return answer.values, variances, df, answer.counts[:, :2], answer.findings, weakness


def stacked(first: Partitions[Array], second: Partitions[Array]) -> Partitions[Array]:
    return first.map(_one_above, second).persist()


def _one_above(first: Array, second: Array) -> Array:
    return np.vstack([first, second])


def _mixed(influences: Array, slopes: Array) -> Array:
    return slopes @ influences


def _moments(influences: Array) -> Array:
    squares = influences**2
    return np.array([squares.sum(axis=1), (squares**2).sum(axis=1)])
