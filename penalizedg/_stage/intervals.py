"""Large-sample tests and intervals from estimates and their standard errors."""

from typing import Any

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


def interval_table(
    estimates: pd.Series, errors: Array, alpha: float, df: Any = np.inf
) -> pd.DataFrame:
    return pd.DataFrame(interval_columns(estimates.to_numpy(), errors, alpha, df), estimates.index)
