"""Covariates that the treatment moves. After a start, a forecast takes the place of each.

    x[j] = the period's effect + slopes * (x[j - 1], the mean of x so far, the constant covariates)

That is fitted on the rows up to a start, whose covariates come before its treatment, and then run
on from there. The effect then includes what goes through x.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._data.panel import per_subject, sum_chunks
from ..._utils.checks import Array, known
from ..._utils.linalg import gram
from ..._utils.partitions import Partitions
from .rows import Covariates, PolicyRows
from .untreated import Regression, indicators, regression

_ROWS = 2048  # at a time, each of which has a slope for every period


@dataclass(frozen=True, eq=False)
class _Course:
    """That of the column at one `place`, given those that are `constant`."""

    place: int
    constant: Array
    n_periods: int

    def regressors(self, rows: PolicyRows, values: Array) -> Array:
        """With the `values` themselves last."""
        past = [np.roll(values, 1), rows.sum_before(values) / rows.positions.clip(1)]
        periods = indicators(rows.period, self.n_periods)
        return np.vstack([periods, rows.columns[self.constant], *past, values])

    def taught(self, rows: PolicyRows) -> tuple[Array, Array]:
        weights = rows.weights * (rows.positions > 0) * (rows.since <= 0)
        return self.regressors(rows, rows.columns[self.place]), weights

    def products(self, rows: PolicyRows) -> tuple[Array, int]:
        values, weights = self.taught(rows)
        return gram(values, weights), int(np.count_nonzero(weights))


def _run_on(rows: PolicyRows, values: Array, pushes: Array, last: float, mean: float) -> Array:
    """v[j] = push[j] + last v[j - 1] + mean (v's mean so far), in the rows after a start."""
    values, is_later = values.copy(), rows.is_treated & (np.roll(rows.since, 1) >= 0)
    totals = values[:, rows.starts[:-1]]
    for k in range(1, rows.sizes.max(initial=0)):
        who = np.flatnonzero(rows.sizes > k)
        now = rows.starts[who] + k
        forecast = pushes[:, now] + last * values[:, now - 1] + mean * totals[:, who] / k
        values[:, now] = np.where(is_later[now], forecast, values[:, now])
        totals[:, who] += values[:, now]
    return values


class _Forecast(NamedTuple):
    course: _Course
    fit: Regression

    def values(self, rows: PolicyRows) -> Array:
        given, params = rows.columns[self.course.place], -self.fit.residuals
        pushes = (
            params[rows.period]
            + params[self.course.n_periods : -3] @ rows.columns[self.course.constant]
        )
        return _run_on(rows, given[None], pushes[None], *params[-3:-1])[0]

    def slopes(self, rows: PolicyRows) -> Array:
        """Those of the `values` in the coefficients, which follow the same recursion."""
        pushes = self.course.regressors(rows, self.values(rows))
        return _run_on(rows, 0 * pushes, pushes, *-self.fit.residuals[-3:-1])

    def influences(self, rows: PolicyRows) -> Array:
        values, weights = self.course.taught(rows)
        scores = rows.units.subject_sums(values * (weights * (self.fit.residuals @ values)))
        return self.fit.inverse @ scores


@dataclass(frozen=True, eq=False)
class Forecasts:
    """Those of some of the `covariates`. They work on rows that have all the fit's columns."""

    covariates: Covariates
    each: list[_Forecast]

    def rows(self, rows: PolicyRows) -> PolicyRows:
        """With the covariates that the outcome's regression takes, and the given ones set aside."""
        columns, influences = rows.columns.copy(), []
        for forecast in self.each:
            columns[forecast.course.place] = forecast.values(rows)
            influences.append(
                per_subject(rows, forecast.influences, len(forecast.fit.inverse), _ROWS)
            )
        return replace(
            rows,
            columns=self.covariates.of(rows, columns),
            inherited=np.vstack(influences),
            given_columns=rows.columns,
        )

    def slopes(self, rows: PolicyRows, params: Array) -> Array:
        """Those of the expected outcomes, if the covariates have these `params`."""
        given, found = replace(rows, columns=known(rows.given_columns)), []
        at_levels, at_sums = np.split(params, [len(self.covariates.levels)])
        for forecast in self.each:
            place, slopes = forecast.course.place, forecast.slopes(given)
            sums = rows.running_sums(slopes * rows.steps)
            found.append(
                at_levels @ (self.covariates.levels == place) * slopes
                + at_sums @ (self.covariates.sums == place) * sums
            )
        return np.vstack(found)


def forecasts_of(
    rows: Partitions[PolicyRows],
    covariates: Covariates,
    places: Array,
    constant: Array,
    n_periods: int,
) -> Forecasts:
    each = []
    for place in places:
        products, count = sum_chunks(rows, (course := _Course(place, constant, n_periods)).products)
        each.append(_Forecast(course, regression(products, count, np.arange(len(products) - 1))))
    return Forecasts(covariates, each)
