"""Large-sample tests and intervals from estimates and their standard errors."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from .._utils.checks import Array, check_between


def interval_columns(values: Array, errors: Array, alpha: float, df: Any) -> dict[str, Array]:
    """From the normal distribution or, given `df`, from Student's t.

    An estimate of exactly 0 without a standard error was dropped, and gets a p-value of 1.
    """
    check_between("alpha", alpha, 0, 1)
    scores = values / errors
    if np.all(np.isinf(df)):
        reach, tail = -ndtri(alpha / 2) * errors, ndtr(-np.abs(scores))
    else:
        reach, tail = -stdtrit(df, alpha / 2) * errors, stdtr(df, -np.abs(scores))
    return {
        "coef": values,
        "std_err": errors,
        "z": scores,
        "pvalue": np.where(np.isnan(errors) & (values == 0), 1.0, 2 * tail),
        "lower": values - reach,
        "upper": values + reach,
    }


class Weakness(NamedTuple):
    """Of a first stage J: each estimate's covariance with log J, and the `variance` of that.

    The equation of a ratio for a treatment of yes or no is linear in its inverse, so it `is_ratio`.
    """

    covariance: Array
    variance: Array
    is_ratio: bool


def score_columns(
    values: Array, errors: Array, alpha: float, df: Any, weakness: Weakness
) -> dict[str, Array]:
    """The values that the score test does not reject (Fieller's method, or Anderson and Rubin's).

    With d the distance from the estimate, those have d^2 <= q^2 (V - 2 d C + d^2 G). If the first
    stage itself is not significant, then q^2 G >= 1, and the set has no bounds.
    """
    shared, own, is_ratio = weakness
    shared = np.clip(shared, -errors * np.sqrt(own), errors * np.sqrt(own))
    squared = stdtrit(np.minimum(df, 1e10), alpha / 2) ** 2
    room = np.where(squared * own < 1, 1 - squared * own, np.nan)
    reach = np.sqrt((squared * shared) ** 2 + room * squared * errors**2)
    ends, to_zero = (np.array([-reach, reach]) - squared * shared) / room, -values
    if is_ratio:
        ends = np.where(ends < 1, -np.log1p(-np.minimum(ends, 1 - 1e-12)), np.inf)
        to_zero = -np.expm1(values)
    is_unbounded = np.isnan(room) & ~np.isnan(errors)
    lower, upper = values + np.where(is_unbounded, [[-np.inf], [np.inf]], ends)
    spread = np.sqrt(np.maximum(errors**2 - 2 * to_zero * shared + to_zero**2 * own, 1e-300))
    pvalues = 2 * stdtr(np.minimum(df, 1e10), -np.abs(to_zero) / spread)
    return {"lower": lower, "upper": upper, "pvalue": pvalues}


def interval_table(
    estimates: pd.Series, errors: Array, alpha: float, df: Any = np.inf
) -> pd.DataFrame:
    return pd.DataFrame(interval_columns(estimates.to_numpy(), errors, alpha, df), estimates.index)
