"""Large-sample tests and intervals from estimates and their standard errors."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._utils.checks import Array, check_between


def normal_table(estimates: pd.Series, errors: Array, alpha: float) -> pd.DataFrame:
    """An estimate of exactly 0 without a standard error was dropped, and gets a p-value of 1."""
    check_between("alpha", alpha, 0, 1)
    values = estimates.to_numpy()
    scores, reach = values / errors, -ndtri(alpha / 2) * errors
    columns = {
        "coef": values,
        "std_err": errors,
        "z": scores,
        "pvalue": np.where(np.isnan(errors) & (values == 0), 1.0, 2 * ndtr(-np.abs(scores))),
        "lower": values - reach,
        "upper": values + reach,
    }
    return pd.DataFrame(columns, index=estimates.index)
