"""From an estimate and its S to bounds, their confidence limits, and robustness values.

A confounder moves the estimate by at most C S, where

    C^2 = outcome_share treatment_share / (1 - treatment_share).

That is a theorem about the corrected estimate under independence. One that weights the visits by a
working correlation can be moved further, as when it compares a subject's visits with each other
and the confounder varies among them. So a bound has two centres: the estimate that is published,
and that one. The limits are the wider of the two. The bounds lie about the first, and take in the
second if it differs by more than chance.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtr, stdtrit

from ..._utils.checks import Array
from ..estimates import Estimates, pooled, pooled_covariance

_APART = 3  # standard errors, which chance exceeds once in 370 times
_SURE = 1 - 1e-9  # a share that stands for 1, at which C is infinite


def strength(outcome_share: Any, treatment_share: Any) -> Any:
    """C."""
    with np.errstate(divide="ignore"):
        odds = np.where(outcome_share > 0, np.divide(treatment_share, 1 - treatment_share), 0)
    return np.sqrt(outcome_share * odds)


def _critical(width: float, df: float, alpha: float) -> float:
    """The c with F(c + width) - F(-c) = 1 - alpha, for bounds `width` standard errors apart.

    The effect can be near one bound only, so c falls from the two-sided value to the one-sided
    as they part: the Imbens-Manski interval.
    """
    least, most = -stdtrit(df, [alpha, alpha / 2])
    return brentq(lambda c: stdtr(df, -c) + stdtr(df, -c - width) - alpha, least - 1, most + 1)


@dataclass(frozen=True, eq=False)
class Bound:
    """One effect on the link's scale. `covariance` is that of the two `centres` and then S."""

    centres: Array
    scale: float
    covariance: Array
    df: Array

    @property
    def span(self) -> Array:
        """The least and the most of the centres that the bounds lie about."""
        gap = np.array([1, -1, 0])
        is_apart = np.ptp(self.centres) ** 2 > _APART**2 * (gap @ self.covariance @ gap)
        return np.sort(self.centres) if is_apart else self.centres[[0, 0]]

    def bounds(self, size: Any) -> Array:
        """At a C of `size`."""
        return np.array([self.span[0] - size * self.scale, self.span[1] + size * self.scale])

    def limits(self, size: float, alpha: float) -> Array:
        """A bound's influence is its centre's, less or plus C times that of S."""
        if np.isinf(size):
            return self.bounds(size)
        found, signs = [], np.array([-1, 1])
        for k, centre in enumerate(self.centres):
            of_centre, shared, of_scale = self.covariance[[k, k, 2], [k, 2, 2]]
            errors = np.sqrt(of_centre + 2 * signs * size * shared + size**2 * of_scale)
            critical = _critical(2 * size * self.scale / errors.max(), self.df[k], alpha)
            found.append(centre + signs * (size * self.scale + critical * errors))
        return np.array([np.min(found), np.max(found)])

    @property
    def robustness(self) -> float:
        """The equal shares that bring a bound to 0: (sqrt(f^4 + 4 f^2) - f^2) / 2."""
        f = max(self.span[0], -self.span[1], 0) / self.scale
        return float((np.sqrt(f**4 + 4 * f**2) - f**2) / 2)

    def robustness_ci(self, alpha: float) -> float:
        """The equal shares that bring a limit to 0."""

        def margin(share: float) -> float:
            lower, upper = self.limits(strength(share, share), alpha)
            return lower if self.centres[0] > 0 else -upper

        return brentq(margin, 0, _SURE) if margin(0) > 0 else 0.0


def bounds_of(answers: list[Estimates]) -> list[Bound]:
    """Each imputation's answer has the published effects, those under independence, and S."""
    found, covariance = pooled(answers), pooled_covariance(answers)
    return [
        Bound(found.values[k[:2]], found.values[k[2]], covariance[np.ix_(k, k)], found.df[k])
        for k in np.arange(len(found.values)).reshape(3, -1).T
    ]


def e_value(log_ratio: Array) -> Array:
    """RR + sqrt(RR (RR - 1)), for the ratio or its inverse."""
    ratio = np.exp(np.abs(log_ratio))
    return ratio + np.sqrt(ratio * (ratio - 1))
