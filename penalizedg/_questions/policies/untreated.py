"""The regression of the untreated rows, each less its base, which says what the treated would do.

    Y[j] - base = (effects of the periods and the covariates, less their own bases) + noise

It is generalised least squares with a level for each subject. Under a memory of 1 it is the
regression on dummies for the subjects and the periods, and under 0 that of the changes.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._data.panel import sum_chunks
from ..._utils.checks import Array
from ..._utils.linalg import REDUNDANT, clearly_needed, gram
from ..._utils.partitions import Partitions, add_all
from . import tuning
from .base import departures, misses
from .rows import PolicyRows

_LEAST_SPREAD = 1e-6  # of a column that is not just rounding; they are stored with about 1
_OUTSIDE = 1e-6  # of a vector's length; with more in the null space, the rows do not determine it


def indicators(codes: Array, count: int, values: Array | float = 1.0) -> Array:
    found = np.zeros((len(codes), count))
    found[np.arange(len(codes)), codes] = values
    return found.T


@dataclass(frozen=True, eq=False)
class Regressors:
    """The periods in each cell, the rows' columns, a drift of those who start, and their leads.

    Each of the `curves` has `n_leads` periods before the start, and first one for all the earlier.
    """

    memory: float
    n_periods: int
    n_cells: int
    n_columns: int
    curves: Array
    n_leads: int = 0

    @property
    def drift(self) -> int:
        """Its place, which is also the number of those that the untreated are taken to follow."""
        return self.n_periods * self.n_cells + self.n_columns

    @property
    def n_all_leads(self) -> int:
        return len(self.curves) * (self.n_leads + 1)

    def lead_of(self, curve: Array, since: Array) -> Array:
        """Among the leads."""
        within = (since + self.n_leads + 1).clip(0, self.n_leads)
        return np.searchsorted(self.curves, curve) * (self.n_leads + 1) + within

    def levels(self, rows: PolicyRows) -> Array:
        """With the outcome last."""
        cells = indicators(rows.cell * self.n_periods + rows.period, self.n_cells * self.n_periods)
        parts = [cells, rows.columns, rows.first_amount * rows.visits.number]
        if len(self.curves):
            is_lead = (rows.first_amount != 0) & rows.is_dated & ~rows.is_treated
            places = self.lead_of(rows.curve, rows.since) * is_lead
            parts.append(indicators(places, self.n_all_leads, rows.first_amount * is_lead))
        return np.vstack([*parts, rows.outcome])

    def of(self, rows: PolicyRows) -> tuple[Array, Array, Array]:
        """Less their bases; each row's weight in the regression; and its variance."""
        values, variances = departures(rows, self.levels(rows), self.memory)
        return values, rows.weights * rows.can_teach / variances, variances

    def products(self, rows: PolicyRows) -> tuple[Array, int]:
        values, weights, _ = self.of(rows)
        return gram(values, weights), int(np.count_nonzero(weights))


class Regression(NamedTuple):
    """On some of the regressors. The others, and the outcome, have zeros in the `inverse`.

    `residuals` turns the regressors into those. `unseen` spans what the rows leave undetermined,
    after division by the `spreads`. `scale` is the mean of w e^2 / v.
    """

    residuals: Array
    inverse: Array
    unseen: Array
    spreads: Array
    scale: float

    def determines(self, vectors: Array) -> Array:
        """Whether the rows determine the coefficients' product with each of these columns."""
        scaled = vectors[:-1] / self.spreads[:, None]
        lengths = [np.linalg.norm(each, axis=0) for each in (self.unseen @ scaled, scaled)]
        return lengths[0] <= _OUTSIDE * lengths[1]


def regression(products: Array, count: int, places: Array) -> Regression:
    """From the cross-products of `count` rows."""
    spreads = np.sqrt(np.diag(products)[:-1]).clip(_LEAST_SPREAD * np.sqrt(max(count, 1)))
    block, own = np.ix_(places, places), spreads[places]
    values, vectors = np.linalg.eigh(products[block] / np.outer(own, own))
    is_seen, inverse = values > REDUNDANT, np.zeros(products.shape)
    seen = vectors[:, is_seen] / own[:, None]
    inverse[block] = seen / values[is_seen] @ seen.T
    unseen = np.zeros((np.count_nonzero(~is_seen), len(spreads)))
    unseen[:, places] = vectors[:, ~is_seen].T
    residuals = np.eye(len(products))[-1] - inverse @ products[-1]
    scale = max(residuals @ products @ residuals, 0) / max(count - int(is_seen.sum()), 1)
    return Regression(residuals, inverse, unseen, spreads, scale)


def plain_regression(rows: Partitions[PolicyRows], regressors: Regressors) -> Regression:
    """Without a drift or leads."""
    products, count = sum_chunks(rows, regressors.products)
    return regression(products, count, np.arange(regressors.drift))


def needed_columns(
    versions: list[Partitions[PolicyRows]], regressors: Regressors, optional: Array
) -> Array:
    """Which of the rows' `optional` columns the untreated clearly follow, over all imputations."""
    products, count = add_all(sum_chunks(rows, regressors.products) for rows in versions)
    fit = regression(products / len(versions), count // len(versions), np.arange(regressors.drift))
    places = regressors.drift - regressors.n_columns + optional
    return clearly_needed(
        fit.residuals, fit.inverse, fit.inverse * fit.scale, places, tuning.LEARNED_Z
    )


def _misses(rows: PolicyRows, regressors: Regressors, fit: Regression) -> Array:
    params, count = -fit.residuals[: regressors.drift], regressors.n_cells * regressors.n_periods
    expected = (
        params[rows.cell * regressors.n_periods + rows.period] + params[count:] @ rows.columns
    )
    return misses(rows, rows.outcome - expected)


def misses_of(rows: Partitions[PolicyRows], regressors: Regressors) -> Array:
    """How well each memory forecasts what a regression of the changes leaves."""
    changes = replace(regressors, memory=0.0)
    return rows.total(_misses, changes, plain_regression(rows, changes))


def _compared(rows: PolicyRows, regressors: Regressors, fit: Regression) -> PolicyRows:
    found = [fit.determines(regressors.of(chunk)[0]) for chunk in rows.chunks()]
    is_compared = np.concatenate([np.empty(0, bool), *found]) & rows.is_treated
    # Whoever starts when nobody is left to compare with serves only as a comparison.
    first_amount = rows.first_amount * rows.in_any(is_compared)
    return replace(rows, is_compared=is_compared, first_amount=first_amount)


def with_comparisons(
    rows: Partitions[PolicyRows], regressors: Regressors
) -> Partitions[PolicyRows]:
    return rows.map(_compared, regressors, plain_regression(rows, regressors)).persist()
