"""The effects of a start, their covariance, and the drift before it, in one data set.

A treated row's effect is its outcome less its base, less what the regression of the untreated
expects of that. An effect after the start is a mean of those. One before it is a lead's coefficient
less the leads' own base. The drift has a regression of its own too, so neither touches the first.

Each value is linear in the outcomes, so a unit's influence is its residuals with the same weights.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._data.panel import sum_chunks
from ..._stage import borrowing
from ..._utils.checks import Array
from ..._utils.linalg import gram, row_dots
from ..._utils.partitions import Partitions
from ..estimates import effective_df
from . import tuning
from .base import departures
from .rows import PolicyRows
from .untreated import Regression, Regressors, indicators, regression

OVERALL, DRIFT = 2**20, 2**20 + 1  # in the place of a period since the start
_SPAN = 2**22  # of the keys of one curve


def key_of(curve: Any, since: Any) -> Any:
    """One number for a value, which sorts by its curve and then by its period."""
    return curve * _SPAN + _SPAN // 2 + since


def parts_of(keys: Array) -> tuple[Array, Array]:
    return keys // _SPAN, keys % _SPAN - _SPAN // 2


def memberships(rows: PolicyRows) -> Iterator[tuple[Array, Array, Array]]:
    """For each kind of value: the rows behind them, each one's key, and its amount."""
    starts = rows.first_amount != 0
    is_before = starts & ~rows.is_treated
    for members, curve, since, amount in (
        (rows.is_compared & rows.is_dated, rows.curve, rows.since, rows.amount),
        (is_before & rows.is_dated, rows.curve, rows.since, rows.first_amount),
        (rows.is_compared, rows.curve, OVERALL, rows.amount),
        (is_before, 0 * rows.curve, DRIFT, rows.first_amount),
    ):
        yield np.flatnonzero(members), key_of(curve, since)[members], amount[members]


class Effects(NamedTuple):
    """By key, on the stored scale. `counts` has the subjects and the rows behind each value.

    `is_borrowed` marks those whose variance was raised to what the untreated show.
    """

    values: Array
    covariance: Array
    df: Array
    counts: Array
    is_borrowed: Array


@dataclass(frozen=True, eq=False)
class _Averages:
    """The values that have these `keys`, which are sorted."""

    keys: Array
    regressors: Regressors

    @property
    def is_after(self) -> Array:
        since = parts_of(self.keys)[1]
        return (since >= 0) & (since != DRIFT)

    def weights(self, rows: PolicyRows) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Each row's weight in each value, and the same times its amount."""
        members, keys, amounts = map(np.concatenate, zip(*memberships(rows), strict=True))
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        is_kept = self.keys[places] == keys
        at, shape = (places[is_kept], members[is_kept]), (len(self.keys), rows.n_rows)
        weights = rows.weights[at[1]]
        given = (weights, weights * amounts[is_kept])
        return sparse.csr_array((given[0], at), shape), sparse.csr_array((given[1], at), shape)

    def sums(self, rows: PolicyRows) -> tuple[Any, ...]:
        (values, teaching, _), (weights, amounts) = self.regressors.of(rows), self.weights(rows)
        shares, subjects = _by_unit(amounts, rows.units), _by_unit(weights, rows)
        counts = [np.count_nonzero(subjects, axis=1), np.diff(weights.indptr)]
        at_starts = rows.weights * (rows.since == 0) * rows.is_dated * (rows.first_amount != 0)
        curves = np.searchsorted(self.regressors.curves, rows.curve) * (at_starts > 0)
        starts = indicators(curves, max(len(self.regressors.curves), 1), at_starts)
        return (
            gram(values, teaching),
            np.count_nonzero(teaching),
            weights @ values.T,
            np.array([shares.sum(axis=1), row_dots(shares, shares), *counts]),
            starts @ np.vstack([values, rows.first_amount]).T,
            np.array([len(rows.units.sizes), rows.weights @ rows.can_teach]),
        )


def _by_unit(weights: sparse.csr_array, units: Any) -> Array:
    """The sums of each value's `weights` in each of a panel's subjects."""
    owners = units.spread(np.arange(count := len(units.sizes)))
    shape = (len(owners), count)
    belongs = sparse.csr_array((np.ones(len(owners)), owners, np.arange(len(owners) + 1)), shape)
    return (weights @ belongs).toarray()


class _Part(NamedTuple):
    """The `places` of the values from one regression, and their `slopes` in its scores."""

    fit: Regression
    places: Array
    slopes: Array


@dataclass(frozen=True, eq=False)
class _Influences:
    """`totals` has each value's weight times its amount. `noise` turns a scale into a variance.

    `in_forecasts` has the values' slopes in the estimates that the rows have `inherited`.
    """

    averages: _Averages
    parts: list[_Part]
    values: Array
    totals: Array
    is_few: Array
    noise: float
    in_forecasts: Array | None

    def _own(self, rows: PolicyRows, values: Array) -> tuple[Array, Array]:
        """The influences of the treated rows' effects, and each unit's share in each value.

        A unit with the share s keeps only 1 - s of its variance once the mean is taken off.
        """
        weights, amounts = self.averages.weights(rows)
        effects = self.parts[0].fit.residuals @ values
        shares = _by_unit(amounts, rows.units) / self.totals[:, None]
        sums = _by_unit(weights.multiply(effects).tocsr(), rows.units) / self.totals[:, None]
        own = (sums - self.values[:, None] * shares) / np.sqrt((1 - shares).clip(1e-8))
        return own * self.averages.is_after[:, None], shares

    def _lent(self, rows: PolicyRows, is_own: Array) -> tuple[Array, Array]:
        """Some values of one unit, and their weights on a shock to it in each period."""
        regressors = self.averages.regressors
        values, teaching, _ = regressors.of(rows)
        shocks = departures(rows, indicators(rows.period, regressors.n_periods), regressors.memory)
        weights = self.averages.weights(rows)[0] @ shocks[0].T / self.totals[:, None]
        weights *= self.averages.is_after[:, None]
        for _, places, slopes in self.parts:
            weights[places] += slopes @ ((values * teaching) @ shocks[0].T)
        return np.flatnonzero(is_own), weights[is_own]

    def sums(self, rows: PolicyRows) -> tuple[Any, ...]:
        """A row with the leverage h shows only 1 - h of its variance. The model gives the rest."""
        values, teaching, variances = self.averages.regressors.of(rows)
        influences, shares = self._own(rows, values)
        unseen = np.zeros((len(shares), len(shares)))
        for fit, places, slopes in self.parts:
            scores = rows.units.subject_sums(values * (teaching * (fit.residuals @ values)))
            influences[places] += slopes @ scores
            leverage = teaching * np.einsum("pr,pr->r", fit.inverse @ values, values).clip(0)
            hidden = gram(values, teaching**2 * leverage * variances) * fit.scale * self.noise
            unseen[np.ix_(places, places)] += slopes @ hidden @ slopes.T
        if self.in_forecasts is not None:
            influences += self.in_forecasts @ rows.inherited
        is_own = self.is_few[:, None] & (np.abs(shares) > tuning.LEAST_SHARE)
        few = np.flatnonzero(is_own.any(axis=0))
        return (
            gram(influences),
            np.sum(influences**4, axis=1),
            unseen,
            np.sum(influences**2 * is_own, axis=1),
            [self._lent(rows.take_units(np.array([k])), is_own[:, k]) for k in few],  # type: ignore[arg-type]
        )


def _residual_table(rows: PolicyRows, regressors: Regressors, fit: Regression) -> list[Array]:
    """Each unit's mean residual in each period in which it was untreated."""
    weights = rows.weights * ~rows.is_treated
    residuals = fit.residuals @ regressors.levels(rows)
    levels = rows.subject_sums(weights * residuals) / rows.subject_sums(weights).clip(1e-300)
    centred = residuals - rows.spread(levels)
    return [borrowing.by_slot(rows, centred, weights, rows.period, regressors.n_periods)]


def _contrasts(averages: _Averages, places: Array, at_starts: Array) -> Array:
    """Each lead less the mean base of the leads, which is minus their departure at the start."""
    regressors, (curve, since) = averages.regressors, parts_of(averages.keys[places])
    sums = at_starts[np.searchsorted(regressors.curves, curve)]
    contrasts = sums[:, :-1] / np.where(sums[:, -1:] == 0, np.inf, sums[:, -1:])
    contrasts[:, : regressors.drift + 1] = contrasts[:, -1] = 0
    contrasts[np.arange(len(places)), regressors.drift + 1 + regressors.lead_of(curve, since)] += 1
    return contrasts * (np.abs(contrasts) > 1e-12)


def _in_forecasts(rows: PolicyRows, averages: _Averages, slopes: Any, params: Array) -> Array:
    return averages.weights(rows)[0] @ slopes(rows, params).T


def start_effects(
    rows: Partitions[PolicyRows],
    regressors: Regressors,
    keys: Array,
    detrended: bool = False,
    forecast_slopes: Any = None,
) -> Effects:
    """A value that the rows do not determine is NaN.

    If `detrended`, the treated are taken to keep their drift. If their covariates were forecast,
    ``forecast_slopes(rows, coefficients)`` has the slopes of their expected outcomes.
    """
    averages = _Averages(keys, regressors)
    products, count, sums, tallies, at_starts, (n_units, weight) = sum_chunks(rows, averages.sums)
    totals, since, drift = tallies[0], parts_of(keys)[1], regressors.drift
    plain, after = np.arange(drift), np.flatnonzero(averages.is_after)
    drifting = regression(products, count, np.arange(drift + 1))
    untreated = drifting if detrended else regression(products, count, plain)
    means, values = sums[after] / totals[after, None], np.empty(len(keys))
    values[after] = np.where(untreated.determines(means.T), means @ untreated.residuals, np.nan)
    parts = [_Part(untreated, after, -means @ untreated.inverse)]

    leads, drifts = np.flatnonzero(since < 0), np.flatnonzero(since == DRIFT)
    others = [(drifting, drifts, np.eye(len(products))[[drift] * len(drifts)])]
    if len(leads):
        led = regression(products, count, np.r_[plain, drift + 1 : len(products) - 1])
        others.append((led, leads, _contrasts(averages, leads, at_starts)))
    for fit, places, contrasts in others:
        values[places] = np.where(fit.determines(contrasts.T), -contrasts @ fit.residuals, np.nan)
        parts.append(_Part(fit, places, contrasts @ fit.inverse))

    in_forecasts = None
    if forecast_slopes is not None:
        params = -untreated.residuals[drift - regressors.n_columns : drift]
        in_forecasts = sum_chunks(rows, _in_forecasts, averages, forecast_slopes, params)
        in_forecasts = -in_forecasts * (averages.is_after / totals)[:, None]
    is_few = totals**2 / tallies[1] <= borrowing.FEW
    facts = (np.nan_to_num(values), totals, is_few, count / weight, in_forecasts)
    covariance, fourth, unseen, own, lent = sum_chunks(
        rows, _Influences(averages, parts, *facts).sums
    )
    covariance, is_borrowed = covariance + unseen, np.zeros(len(keys), bool)
    if lent:
        table = np.vstack(sum_chunks(rows, _residual_table, regressors, untreated))
        added, added_fourth = borrowing.shortfall(lent, table, own + np.diag(unseen))
        covariance, fourth, is_borrowed = (
            covariance + added,
            fourth + added_fourth,
            np.diag(added) > 0,
        )
    df = effective_df(np.diag(covariance), fourth, n_units)
    return Effects(values, covariance, df, tallies[2:].T, is_borrowed)
