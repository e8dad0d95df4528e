"""Intervals for coefficients that are reported only because their term passed a threshold.

In standard errors, an estimate z with the mean mu is reported if |z| > c. With S the upper tail of
the normal or of Student's t, a reported estimate is above a z >= c with the chance

    G(mu) = S(z - mu) / {S(c - mu) + S(c + mu)}.

The limits are the mu at which G is alpha / 2 and 1 - alpha / 2. Far above c they are the usual
ones. Near c they reach back past 0, as luck alone may have carried the estimate there.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from .._snmm.coefficients import Coefficients
from .._utils.checks import Array
from .._utils.linalg import quadratic_forms, to_correlation
from .evidence import TermEvidence
from .selection import Selection
from .terms import Terms

_NORMAL_DF = 1e7  # beyond it t is normal to seven digits, and SciPy's F quantiles lose theirs
_UNRELATED = 1e-12  # the least squared correlation with a term, so that none divides by 0


def _upper_tail(x: float, df: float) -> float:
    return special.ndtr(-x) if df > _NORMAL_DF else special.stdtr(df, -x)


def _critical(level: float, size: int, df: float) -> float:
    """The Wald statistic of `size` coefficients whose p-value is `level`."""
    if df > _NORMAL_DF:
        return special.chdtri(size, level)
    return df * (1 / special.betaincinv(df / 2, size / 2, level) - 1)


def truncated_limits(z: float, cutoff: float, alpha: float, df: float) -> tuple[float, float]:
    """The limits for mu, given that |z| passed the `cutoff`. They always include z."""
    if z < 0:
        lower, upper = truncated_limits(-z, cutoff, alpha, df)
        return -upper, -lower

    def excess(mean: float, chance: float) -> float:
        passing = _upper_tail(cutoff - mean, df) + _upper_tail(cutoff + mean, df)
        return _upper_tail(z - mean, df) / max(passing, np.finfo(float).tiny) - chance

    # Where |mu| > c the denominator of G is over 1/2, which brackets both roots.
    reach = z + np.sqrt(_critical(alpha / 4, 1, df))
    lower = optimize.brentq(excess, -reach, reach, args=(alpha / 2,))
    upper = optimize.brentq(excess, -reach, reach, args=(1 - alpha / 2,))
    # Within a few hundredths of c the upper limit falls below z, and c is not known that well.
    return lower, max(upper, z)


@dataclass(frozen=True, eq=False)
class Threshold:
    """The term with the coefficients `positions` needed this `share` of its Wald statistic.

    The evidence has a covariance of its own, so it is the share that carries over to the selected
    model, and not the threshold itself. `pvalue` is the term's adjusted one.
    """

    positions: Array
    share: float
    pvalue: float

    def limits(
        self, params: Array, covariance: Array, weights: Array, alpha: float, df: Any
    ) -> Array:
        """Those of each row of `weights` times `params`; NaN where the threshold rules nothing out.

        Let the term's estimates b have the covariance V, and the covariances k with a standardized
        combination. With h = k' V^-1 k and z = k' V^-1 b / h, the statistic W is h z^2 plus a part
        that is independent of the combination. Given that part, the term passes if z^2 is over
        c^2 = z^2 - (1 - share) W / h. For one of the term's own coefficients, h is 1 and z its own.
        """
        own, errors = self.positions, np.sqrt(quadratic_forms(covariance, weights))
        spreads = np.sqrt(np.diag(covariance)[own])
        precision = np.linalg.pinv(to_correlation(covariance[np.ix_(own, own)]), hermitian=True)
        scores, links = params[own] / spreads, weights @ covariance[:, own] / spreads
        links /= errors[:, None]
        h = np.maximum(quadratic_forms(precision, links), _UNRELATED)
        z = links @ precision @ scores / h
        squares = z**2 - (1 - self.share) * quadratic_forms(precision, scores) / h
        reach, df = np.full((len(z), 2), np.nan), np.broadcast_to(df, len(z))
        for k in np.flatnonzero(squares > 0):
            reach[k] = np.array(truncated_limits(z[k], np.sqrt(squares[k]), alpha, df[k])) - z[k]
        return (weights @ params)[:, None] + errors[:, None] * reach


def _needed_share(pvalue: float, adjusted: float, error_rate: float, size: int, df: float) -> float:
    """A term's threshold over its statistic. Its level was `error_rate` p / adjusted p."""
    if pvalue == 0:
        return 0.0
    level = max(error_rate * pvalue / adjusted, pvalue)
    return _critical(level, size, df) / _critical(pvalue, size, df)


def thresholds_of(
    table: Coefficients, selection: Selection, evidence: TermEvidence, error_rate: float, df: float
) -> list[Threshold]:
    """One for each kept term that had to pass: not always kept, nor kept for another's sake."""
    modifiers = np.intersect1d(selection.kept, table.modifiers)
    terms = Terms([table.design.columns[k] for k in table.columns[modifiers]])
    found = []
    for k, name in enumerate(terms.names):
        positions = modifiers[terms.members[k]]
        if terms.contains[:, k].any() or not np.isin(positions, selection.candidates).all():
            continue
        row = evidence.terms.index(name)
        pvalue, adjusted = evidence.pvalue[row], evidence.adjusted_pvalue[row]
        share = _needed_share(pvalue, adjusted, error_rate, len(positions), df)
        found.append(Threshold(positions, share, adjusted))
    return found


def given_selection(
    plain: pd.DataFrame, covariance: Array, thresholds: list[Threshold], alpha: float, df: Array
) -> pd.DataFrame:
    """The `plain` table, in which the terms that passed get their own limits and p-values."""
    params, unit = plain["coef"].to_numpy(), np.eye(len(plain))
    limits, pvalues = np.array(plain[["lower", "upper"]]), np.array(plain["pvalue"])
    for threshold in thresholds:
        own = threshold.positions
        found = threshold.limits(params, covariance, unit[own], alpha, df[own])
        limits[own], pvalues[own] = np.where(np.isnan(found), limits[own], found), threshold.pvalue
    return plain.assign(pvalue=pvalues, lower=limits[:, 0], upper=limits[:, 1])
