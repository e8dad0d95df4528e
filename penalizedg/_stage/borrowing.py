"""The variance of a few treated units, from the untreated (Conley and Taber, 2011).

A few units cannot show their own noise: one alone has no residual at all. But an estimate is a sum
of their outcomes with known weights, by period. The same weights on each untreated unit's residuals
give one draw of that noise.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._data.panel import Panel
from .._utils.checks import Array

FEW = 10  # units; their own variance is then under half of the truth in one sample of eight
LEAST_LENDERS = 5  # fewer are no better a guide
_SEEN_SHARE = 0.9  # of the weights must fall between a lender's first period and its last


def by_slot(panel: Panel, values: Array, weights: Array, slots: Array, count: int) -> Array:
    """Each unit's weighted mean of `values` in each of `count` slots, or NaN."""
    units = panel.units
    cells = units.spread(np.arange(len(units.sizes))) * count + slots
    sums, totals = (
        np.bincount(cells, v, len(units.sizes) * count) for v in (weights * values, weights)
    )
    return (sums / np.where(totals > 0, totals, np.nan)).reshape(-1, count)


def draws(weights: Iterable[Array], table: Array) -> list[Array]:
    """For each matrix of `weights`, shaped (values, slots), a draw from each row of the `table`.

    They are scaled so that their squares add up to the variance. One that cannot be had is 0.
    """
    filled = pd.DataFrame(table.T).interpolate(limit_area="inside")
    is_seen, residuals = filled.notna().to_numpy(), filled.ffill().bfill().fillna(0).to_numpy()
    found = []
    for each in weights:
        sizes = np.abs(each)
        can_lend = sizes @ is_seen >= _SEEN_SHARE * sizes.sum(axis=1, keepdims=True)
        counts = can_lend.sum(axis=1, keepdims=True)
        can_lend &= counts >= LEAST_LENDERS
        found.append(can_lend * (each @ residuals) / np.sqrt((counts - 1).clip(1)))
    return found


def lacking(own: Array, borrowed: Array) -> Array:
    """The share of the `borrowed` variance that raises the units' `own` to it, if that is less."""
    return (1 - own / borrowed.clip(1e-300)).clip(0) * (borrowed > 0)


def shortfall(units: list[tuple[Array, Array]], table: Array, own: Array) -> tuple[Array, Array]:
    """What to add to some values' covariance, and to the sums of their influences' fourth powers.

    Each of the `units` has the places of its values, and their weights.
    """
    covariance, fourth = np.zeros((len(own), len(own))), np.zeros(len(own))
    for (places, _), noise in zip(units, draws((w for _, w in units), table), strict=True):
        covariance[np.ix_(places, places)] += noise @ noise.T
        fourth[places] += np.sum(noise**4, axis=1)
    share = lacking(own, np.diag(covariance))
    return covariance * np.sqrt(np.outer(share, share)), fourth * share**2
