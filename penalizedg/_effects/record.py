"""A few estimates with each subject's influence on them, and the table that follows.

Averages, subgroups, contrasts and lags are all held this way. Whatever is a smooth function of
them takes its influences from theirs, by the chain rule.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._imputation.fitting import usual_findings
from .._snmm.thin import HANDFUL
from .._utils.checks import Array
from .._utils.partitions import Partitions
from .._utils.pooling import pool
from .._utils.warnings import Finding
from .contrasts import effect_table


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

    def is_thin(self, weights: Array) -> Array:
        """Whether each row of `weights` uses a value with a handful of units under a treatment."""
        return (weights != 0) @ (self.counts[:, 2:].min(axis=1) <= HANDFUL)

    def through(self, values: Array, slopes: Array) -> Estimates:
        """Functions of these, with their `slopes`. Each has the counts of the last that it uses."""
        last = slopes.shape[1] - 1 - np.argmax(slopes[:, ::-1] != 0, axis=1)
        influences = self.influences.map(_mixed, slopes)
        return Estimates(values, influences, self.counts[last], self.n_units)

    def combined(self, weights: Array) -> Estimates:
        return self.through(weights @ self.values, weights)

    def joined(self, other: Estimates) -> Estimates:
        """These and then `other`, which come from the same subjects."""
        return replace(
            self,
            values=np.append(self.values, other.values),
            influences=stacked(self.influences, other.influences),
            counts=np.vstack([self.counts, other.counts]),
        )

    def summed(self) -> Averages:
        """The variance is sum c^2, and the degrees of freedom are 3 (sum c^2)^2 / sum c^4.

        That is the effective number of subjects: n if the influences c are normal.
        """
        variances, fourth = self.influences.total(_moments)
        df = np.minimum(3 * variances**2 / np.maximum(fourth, 1e-300), self.n_units - 1)
        return Averages(self.values, np.sqrt(variances), df, *self.counts.T[:2])


@dataclass(frozen=True, eq=False)
class Averages:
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

    def table(self, link: str, index: pd.Index | None, alpha: float) -> pd.DataFrame:
        table = effect_table(link, pd.Series(self.values, index), self.errors, alpha, self.df)
        table = table.assign(n_subjects=self.n_subjects, n_treated=self.n_treated)
        return table if self.fmi is None else table.assign(fmi=self.fmi)


def pooled(each: Sequence[Averages]) -> Averages:
    """By Rubin's rules, with the mean counts. An ordinary fit has one, which stands as it is."""
    if len(each) == 1:
        return each[0]
    values, errors, df, *counts = (
        np.array([getattr(own, name) for own in each])
        for name in ("values", "errors", "df", "n_subjects", "n_treated")
    )
    found = pool(values, errors**2, df.mean(axis=0))
    subjects, treated = np.rint(np.mean(counts, axis=1)).astype(int)
    findings = tuple(usual_findings([own.findings for own in each]))
    return Averages(found.values, found.errors, found.df, subjects, treated, findings, found.fmi)


def stacked(first: Partitions[Array], second: Partitions[Array]) -> Partitions[Array]:
    return first.pair(second).map(np.vstack).persist()


def _mixed(influences: Array, slopes: Array) -> Array:
    return slopes @ influences


def _moments(influences: Array) -> Array:
    squares = influences**2
    return np.array([squares.sum(axis=1), (squares**2).sum(axis=1)])
