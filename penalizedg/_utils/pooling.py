"""Rubin's rules, which combine the estimates from m completed data sets.

With Q the estimates, U the mean of their covariances and B their covariance between the sets, the
pooled estimate is the mean of Q, and its covariance is T = U + (1 + 1/m) B. Arrays have the sets
along their first axis. `complete_df` is what the degrees of freedom would be with nothing missing.
"""

from typing import Any, NamedTuple

import numpy as np

from .checks import Array
from .linalg import solve

_MOST_DF = 1e10  # as good as infinite, for which some of SciPy's t and F functions give NaN
_ROUNDING = 1e-18  # a relative increase in variance below this means that the sets agree


class Pooled(NamedTuple):
    """Single estimates with their standard errors, and their fractions of missing information."""

    values: Array
    errors: Array
    df: Array
    fmi: Array | None


class JointTest(NamedTuple):
    """`statistic` is F, and `increase` the mean relative increase in variance, r."""

    statistic: float
    df: float
    increase: float
    fmi: float


def between(values: Array) -> Array:
    """(1 + 1/m) B."""
    count, deviations = len(values), values - values.mean(axis=0)
    return (1 + 1 / count) * deviations.T @ deviations / max(count - 1, 1)


def total_covariance(values: Array, covariances: Array) -> Array:
    return covariances.mean(axis=0) + between(values)


def _combined_df(large_sample: Any, increase: Any, complete_df: Any) -> Array:
    """Barnard and Rubin (1999): 1/df = 1/`large_sample` + (1 + r) (v + 3) / (v (v + 1)).

    v is `complete_df`. Sets that agree have lost nothing, and keep it whole.
    """
    complete = np.minimum(complete_df, _MOST_DF)
    observed = complete * (complete + 1) / (complete + 3) / (1 + increase)
    with np.errstate(divide="ignore"):  # an estimate that no subject moves has no df at all
        return np.where(increase <= _ROUNDING, complete, 1 / (1 / large_sample + 1 / observed))


def _missing_information(increase: Any, df: Any) -> Array:
    return np.where(increase <= _ROUNDING, 0.0, 1 - (1 - 2 / (df + 3)) / (1 + increase))


def from_variances(
    values: Array, within: Array, added: Array, count: int, complete_df: Any
) -> Pooled:
    """From the diagonals of U and of (1 + 1/m) B. Their ratio r gives df = (m - 1) (1 + 1/r)^2."""
    with np.errstate(invalid="ignore", divide="ignore"):  # a dropped coefficient has neither
        increase = np.maximum(added / within, _ROUNDING)
    df = _combined_df((count - 1) * (1 + 1 / increase) ** 2, increase, complete_df)
    return Pooled(values, np.sqrt(within + added), df, _missing_information(increase, df))


def pool(values: Array, variances: Array, complete_df: Any = np.inf) -> Pooled:
    """One data set stands as it is, and has no `fmi`."""
    if len(values) == 1:
        return Pooled(values[0], np.sqrt(variances[0]), complete_df, None)
    added = (1 + 1 / len(values)) * values.var(axis=0, ddof=1)
    within = variances.mean(axis=0)
    return from_variances(values.mean(axis=0), within, added, len(values), complete_df)


def joint_test(values: Array, covariances: Array, complete_df: float = np.inf) -> JointTest:
    """That k values are all 0: D1 = Q' U^-1 Q / (k (1 + r)), r = (1 + 1/m) trace(B U^-1) / k.

    That is Li, Raghunathan and Rubin's (1991) test. B itself is too noisy to invert.
    """
    (count, size), mean, within = values.shape, values.mean(axis=0), covariances.mean(axis=0)
    increase = max(float(np.trace(solve(within, between(values)))) / size, _ROUNDING)
    statistic = mean @ solve(within, mean) / (size * (1 + increase))
    df = _joint_df(increase, size, count, min(complete_df, _MOST_DF))
    return JointTest(float(statistic), df, increase, float(_missing_information(increase, df)))


def _joint_df(r: float, size: int, count: int, complete_df: float) -> float:
    """Reiter's (2007), where it is defined. One value keeps those of its own t test."""
    if r <= _ROUNDING:
        return complete_df
    if size > 1 and (t := size * (count - 1)) > 4:
        a, v = r * t / (t - 2), complete_df * (complete_df + 1) / (complete_df + 3)
        c1, c2 = v - 2 * (1 + a), v - 4 * (1 + a)
        if c2 > 0:
            terms = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
            terms += 4 / (c1 * c2) + 16 * c1 / c2**3 + 8 / c2**2
            return 4 + 1 / (1 / c2 + a**2 * terms / (t - 4))
    return float(_combined_df((count - 1) * (size + 1) * (1 + 1 / r) ** 2 / 2, r, complete_df))
