"""Earlier values of a column, within subjects."""

import datetime
import numbers
import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._utils import warnings
from .._utils.checks import MAX_COUNTS, Array, check_count, python_value
from .._utils.limits import MAX_EMPTY_LAGS, max_design_bytes
from .panel import within_gap
from .reading import cleaning, frames, rows
from .reading.containers import label_of, several_columns
from .reading.times import as_times, time_unit

_MONTHS = {"M": 1, "Q": 3, "Y": 12}  # in each of NumPy's units and pandas' periods that has them


def add_lags(
    data: Any,
    columns: Any,
    *,
    groups: Any,
    time: Any = None,
    lags: int | Iterable[int] = 1,
    fill_value: Any = None,
    max_gap: Any = None,
) -> pd.DataFrame:
    """Add each subject's earlier values as ``<name>_lag1`` and so on.

    A lag counts the subject's rows, not units of time: after a missed visit, lag 1 is the last
    visit that has a row, unless `max_gap` rules that out.

    Parameters
    ----------
    data : DataFrame
        One row per visit, in any order if `time` is given. It is not changed.
    columns : column or list of columns
        The columns to lag.
    groups : column
        The subject of each row.
    time : column, optional
        By default, the row order within each subject.
    lags : int or list of int, default 1
        A number adds every lag up to it; a list adds just those.
    fill_value : scalar, optional
        The value before a subject's first row. By default missing, so a fit drops that row. The
        new column's type is widened if it cannot hold the value.
    max_gap : number or timedelta, optional
        The longest time between two visits that a lag may cross. A number is in the unit of `time`:
        days for dates, and steps for periods. Across a longer gap the earlier value is missing,
        whatever `fill_value` is.

    Returns
    -------
    DataFrame
        A pandas copy of `data` with the new columns, in the same row order.

    Examples
    --------
    >>> import pandas as pd
    >>> from penalizedg import add_lags
    >>> visits = pd.DataFrame({"id": [1, 1, 2], "year": [2021, 2020, 2020], "a": [1, 0, 1]})
    >>> add_lags(visits, "a", groups="id", time="year")
       id  year  a  a_lag1
    0   1  2021  1     0.0
    1   1  2020  0     NaN
    2   2  2020  1     NaN
    """
    frame = frames.as_frame(data)
    given, steps = several_columns(columns), _read_lags(lags)
    if None in (names := [label_of(column) for column in given]):
        raise ValueError("Each of columns needs a name, after which its lags are called.")
    if max_gap is not None and time is None:
        raise ValueError("max_gap needs time=, to measure the gaps between visits.")
    order, positions, times = visit_order(frame, groups, time)
    _check_size(steps, len(names), positions)
    unit = None if max_gap is None else time_unit(frames.find_column(frame, time, "time"))
    gaps, longest = np.diff(times, prepend=times[:1]), read_max_gap(max_gap, unit) or np.inf
    is_near = within_gap(gaps, longest)
    if positions.any() and not is_near[positions > 0].any():
        warnings.warn(
            f"max_gap is {longest:g}, and the shortest gap between visits is "
            f"{gaps[positions > 0].min():g}, so every lag is missing. Check its unit.",
            warnings.InputWarning,
        )
    breaks, result = np.cumsum(~is_near), frame.copy()
    for name, column in zip(names, given, strict=True):
        values = _with_fill(frames.find_column(frame, column, "columns"), fill_value)
        for lag in steps:
            if (label := f"{name}_lag{lag}") in result.columns:
                raise ValueError(f"The data already has a column {label!r}; drop or rename it.")
            earlier = np.full(len(frame), -1)
            later = np.flatnonzero(positions >= lag)
            earlier[order[later]] = order[later - lag]
            lagged = values.take(earlier, allow_fill=pd.isna(fill_value))  # -1 is the fill
            if len(across := order[later[breaks[later] > breaks[later - lag]]]):
                known = np.arange(len(frame))
                known[across] = -1
                lagged = lagged.take(known, allow_fill=True)
            result[label] = lagged
    return result


def _read_lags(lags: Any) -> list[int]:
    wanted = list(islice(lags, MAX_COUNTS["lags"] + 1)) if isinstance(lags, Iterable) else [lags]
    for lag in wanted:
        check_count("lags", lag)
    return wanted if isinstance(lags, Iterable) else list(range(1, lags + 1))


def _check_size(steps: list[int], n_columns: int, positions: Array) -> None:
    longest = positions.max(initial=0) + 1
    if sum(lag >= longest for lag in steps) > MAX_EMPTY_LAGS:
        raise ValueError(
            f"lags goes up to {max(steps):,}, but no subject has over {longest:,} rows. A lag "
            f"counts rows, not units of time, and at most {MAX_EMPTY_LAGS} may be wholly empty."
        )
    if 8 * len(steps) * n_columns * len(positions) > max_design_bytes():
        raise ValueError(
            f"{len(steps) * n_columns:,} columns of lags for {len(positions):,} rows need over "
            "half of this machine's memory. Ask for fewer lags."
        )


def _with_fill(column: pd.Series, fill_value: Any) -> Any:
    """The column's values and then any `fill_value`, in a type that holds both exactly."""
    if not types.is_scalar(fill_value):
        raise ValueError(f"fill_value must be one value; got {type(fill_value).__name__}.")
    if pd.isna(fill_value):
        return column.array
    if isinstance(column.dtype, pd.CategoricalDtype) and fill_value not in column.cat.categories:
        column = column.cat.add_categories([fill_value])
    is_time = column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)
    is_number = isinstance(fill_value, numbers.Real | np.bool_)
    wider: list[type] = []
    if is_number and types.is_numeric_dtype(column):
        wider.append(float)
    if not is_time:
        wider.append(object)
    for dtype in (column.dtype, *wider):
        with suppress(TypeError, ValueError, OverflowError, NotImplementedError):
            fill = pd.Series([fill_value], dtype=object).astype(dtype)
            if (is_time and not is_number) or python_value(fill.iloc[0]) == fill_value:
                return pd.concat([column.astype(dtype), fill]).array
    raise ValueError(
        f"fill_value is {fill_value!r}, which does not fit {column.name!r}, of type "
        f"{column.dtype}. Lag that column in a call of its own."
    )


def read_max_gap(max_gap: Any, unit: Any = None) -> float | None:
    """A span of time on the scale of `as_times`. `unit` is from `time_unit`; None means days."""
    if max_gap is None:
        return None
    span = max_gap
    if isinstance(max_gap, datetime.timedelta | np.timedelta64 | str):
        span = _in_unit(max_gap, unit)
    if isinstance(span, bool) or not isinstance(span, numbers.Real) or not float(span) > 0:
        raise ValueError(f"max_gap must be a number or a timedelta above zero; got {max_gap!r}.")
    return float(span)


def _in_unit(max_gap: Any, unit: Any) -> float | None:
    given_unit = np.datetime_data(max_gap.dtype)[0] if isinstance(max_gap, np.timedelta64) else None
    if given_unit == "generic" or (
        isinstance(max_gap, str) and not re.search("[a-zA-Z:]", max_gap)
    ):
        return None  # pandas would read a bare count as nanoseconds
    period = re.sub(r"period\[\d*|]", "", unit.name) if isinstance(unit, pd.PeriodDtype) else ""
    count = unit.freq.n if period else 1
    months = count * _MONTHS.get(period.partition("-")[0], 0)
    if given_unit in _MONTHS and months:
        return float(max_gap / np.timedelta64(months, "M"))
    if unit == "visits" or months or period == "B":
        counted = f"steps of {unit}" if period else "visits"
        raise ValueError(
            f"max_gap is {max_gap!r}, but the time counts {counted}, which have no fixed length. "
            "Give max_gap as a number of them, such as 1."
        )
    if given_unit in _MONTHS:
        raise ValueError(
            f"max_gap is {max_gap!r}, but months and years have no fixed length. Give the most "
            "that you allow in the time's own unit, which for dates is days, such as 31."
        )
    try:
        span = pd.Timedelta(max_gap)
    except ValueError:
        return None
    if period:
        first = pd.Period("2020-01-06", period)
        return float(span / ((first + count).start_time - first.start_time))
    days = float(span / pd.Timedelta(days=1))
    if unit == "numbers" and days > 0:
        warnings.warn(
            f"max_gap is a duration, but the time is plain numbers, so it was taken as {days:g} of "
            "them, which is right only if they are days. Give max_gap as a number in their unit.",
            warnings.InputWarning,
        )
    return days


def visit_order(frame: pd.DataFrame, groups: Any, time: Any) -> tuple[Array, Array, Array]:
    """The rows by subject and time, how many of its subject's come before each, and their times."""
    keys = {"groups": frames.find_column(frame, groups, "groups")}
    if time is not None:
        keys["time"] = frames.find_column(frame, time, "time")
    for role, column in keys.items():
        if absent := cleaning.is_absent(column).sum():
            raise ValueError(
                f"{role} is missing in {absent} row(s), which have no order; drop them."
            )
    times = np.arange(len(frame)) if time is None else as_times(keys["time"])
    sorter, starts, _ = rows.sort_rows(keys["groups"].to_numpy(), times)
    order = np.arange(len(frame))[sorter]
    if (repeat := rows.first_repeat(times[order], starts)) is not None:
        raise rows.repeated_visit(*(column.iloc[order[repeat]] for column in keys.values()))
    return order, np.arange(len(frame)) - np.repeat(starts[:-1], np.diff(starts)), times[order]
