"""Earlier values of a column, within subjects."""

import datetime
import numbers
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._utils.checks import Array, check_count
from .reading import cleaning, frames, rows
from .reading.times import as_times

_ROUNDING = 1e-6  # 0.3 - 0.2 must count as a gap of 0.1, and an hour as 1 / 24 of a day


def add_lags(
    data: Any,
    columns: str | Iterable[str],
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
    columns : str or list of str
        The columns to lag.
    groups : column
        The subject of each row.
    time : column, optional
        By default, the row order within each subject.
    lags : int or list of int, default 1
        A number adds every lag up to it; a list adds just those.
    fill_value : scalar, optional
        The value before a subject's first row. By default missing, so a fit drops that row.
    max_gap : number or timedelta, optional
        The longest time between two visits that a lag may cross; for dates, a number is days.
        Across a longer gap the earlier value is missing, whatever `fill_value` is.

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
    for lag in (wanted := list(lags) if isinstance(lags, Iterable) else [lags]):
        check_count("lags", lag)
    steps = wanted if isinstance(lags, Iterable) else range(1, lags + 1)
    if max_gap is not None and time is None:
        raise ValueError("max_gap needs time=, to measure the gaps between visits.")
    order, positions, times = visit_order(frame, groups, time)
    gaps = np.diff(times, prepend=times[:1])
    breaks = np.cumsum(~within_gap(gaps, read_max_gap(max_gap) or np.inf))
    result = frame.copy()
    for name in [columns] if isinstance(columns, str) else columns:
        values = frames.find_column(frame, name, "columns")
        for lag in steps:
            if (label := f"{name}_lag{lag}") in result.columns:
                raise ValueError(f"The data already has a column {label!r}; drop or rename it.")
            earlier = np.full(len(frame), -1)
            later = np.flatnonzero(positions >= lag)
            earlier[order[later]] = order[later - lag]
            lagged = values.array.take(earlier, allow_fill=True, fill_value=fill_value)
            if len(across := order[later[breaks[later] > breaks[later - lag]]]):
                known = np.arange(len(frame))
                known[across] = -1
                lagged = lagged.take(known, allow_fill=True)
            result[label] = lagged
    return result


def read_max_gap(max_gap: Any) -> float | None:
    """A span of time in the units of `as_times`, which are days for dates."""
    if max_gap is None:
        return None
    if isinstance(max_gap, datetime.timedelta | np.timedelta64 | str):
        with suppress(ValueError):
            max_gap = pd.Timedelta(max_gap) / pd.Timedelta(days=1)
    if isinstance(max_gap, bool) or not isinstance(max_gap, numbers.Real) or not float(max_gap) > 0:
        raise ValueError(f"max_gap must be a number or a timedelta above zero; got {max_gap!r}.")
    return float(max_gap)


def within_gap(gaps: Array, max_gap: float) -> Array:
    return gaps <= max_gap * (1 + _ROUNDING)


def visit_order(frame: pd.DataFrame, groups: Any, time: Any) -> tuple[Array, Array, Array]:
    """The rows by subject and time, how many of its subject's come before each, and their times."""
    keys = {"groups": frames.find_column(frame, groups, "groups")}
    if time is not None:
        keys["time"] = frames.find_column(frame, time, "time")
    for role, column in keys.items():
        if absent := cleaning.is_missing(column).sum():
            raise ValueError(
                f"{role} is missing in {absent} row(s), which have no order; drop them."
            )
    times = np.arange(len(frame)) if time is None else as_times(keys["time"])
    sorter, starts, _ = rows.sort_rows(keys["groups"].to_numpy(), times)
    order = np.arange(len(frame))[sorter]
    if (repeat := rows.first_repeat(times[order], starts)) is not None:
        raise rows.repeated_visit(*(column.iloc[order[repeat]] for column in keys.values()))
    return order, np.arange(len(frame)) - np.repeat(starts[:-1], np.diff(starts)), times[order]
