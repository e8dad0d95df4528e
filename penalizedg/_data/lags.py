"""Earlier values of a column, within subjects."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._utils.checks import check_count
from . import frames, rows


def add_lags(
    data: Any,
    columns: str | Iterable[str],
    *,
    groups: Any,
    time: Any = None,
    lags: int | Iterable[int] = 1,
    fill_value: Any = None,
) -> pd.DataFrame:
    """Add each subject's earlier values as ``<name>_lag1`` and so on.

    A lag counts the subject's rows, not units of time: after a missed visit, lag 1 is the last
    visit that has a row.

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
    order, positions = _visit_order(frame, groups, time)
    result = frame.copy()
    for name in [columns] if isinstance(columns, str) else columns:
        values = frames.find_column(frame, name, "columns")
        for lag in steps:
            if (label := f"{name}_lag{lag}") in result.columns:
                raise ValueError(f"The data already has a column {label!r}; drop or rename it.")
            earlier = np.full(len(frame), -1)
            later = np.flatnonzero(positions >= lag)
            earlier[order[later]] = order[later - lag]
            result[label] = values.array.take(earlier, allow_fill=True, fill_value=fill_value)
    return result


def _visit_order(frame: pd.DataFrame, groups: Any, time: Any) -> tuple[Any, Any]:
    """The rows by subject and time, and how many of its subject's rows come before each."""
    keys = {"groups": frames.find_column(frame, groups, "groups")}
    if time is not None:
        keys["time"] = frames.find_column(frame, time, "time")
    for role, column in keys.items():
        if absent := frames.is_missing(column).sum():
            raise ValueError(
                f"{role} is missing in {absent} row(s), which have no order; drop them."
            )
    times = np.arange(len(frame)) if time is None else frames.as_times(keys["time"])
    sorter, starts, _ = rows.sort_rows(keys["groups"].to_numpy(), times)
    order = np.arange(len(frame))[sorter]
    if (repeat := rows.first_repeat(times[order], starts)) is not None:
        raise rows.repeated_visit(*(column.iloc[order[repeat]] for column in keys.values()))
    return order, np.arange(len(frame)) - np.repeat(starts[:-1], np.diff(starts))
