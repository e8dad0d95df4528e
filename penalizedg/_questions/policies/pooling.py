"""An event study's values over the imputations, and the test of the earlier trends."""

from typing import NamedTuple

import numpy as np

from ..._utils.checks import Array
from ..._utils.pooling import pool, total_covariance
from ..estimates import EffectSummary
from .bands import largest_test
from .effects import Effects


class Pretrend(NamedTuple):
    """The test, and the `drift` per period of those who later start, with its error."""

    statistic: float
    pvalue: float
    drift: float
    drift_error: float


def summary_of(found: list[Effects], places: Array, unit: float) -> tuple[EffectSummary, Array]:
    """Pooled over the imputations, with the covariance."""
    values = unit * np.array([each.values[places] for each in found])
    within = unit**2 * np.array([each.covariance[np.ix_(places, places)] for each in found])
    df = np.mean([each.df[places] for each in found], axis=0)
    pooled = pool(values, np.einsum("mkk->mk", within).clip(0), df)
    subjects, rows = np.rint(np.mean([each.counts[places] for each in found], axis=0)).astype(int).T
    summary = EffectSummary(pooled.values, pooled.errors, pooled.df, subjects, rows, fmi=pooled.fmi)
    return summary, total_covariance(values, within)


def pretrend_of(found: list[Effects], leads: Array, drift: Array, unit: float) -> Pretrend:
    """Half of the level goes to a steady drift, and half to any one earlier period."""
    tests, slopes = [], summary_of(found, drift, unit)[0]
    for places in (drift, leads):
        summary, covariance = summary_of(found, places, unit)
        if not np.isnan((test := largest_test(summary.values, covariance, summary.df))[1]):
            tests.append(test)
    statistic, pvalue = min(tests, key=lambda test: test[1], default=(np.nan, np.nan))
    slope = (slopes.values.item(), slopes.errors.item()) if len(drift) else (np.nan, np.nan)
    return Pretrend(statistic, float(np.minimum(len(tests) * pvalue, 1)), *slope)
