"""The time of each visit as a number."""

import re

import numpy as np
import pandas as pd
from pandas.api import types

from ..._utils.checks import Array, quoted
from . import text
from .cleaning import as_numbers

# A minus sign follows a space, as in "Day -7"; in "visit-7" the hyphen only joins.
_NUMBERED = re.compile(r"(\D*?)((?:(?<!\S)-)?\d+)(\D*)")
_COUNTDOWNS = ("t-", "d-", "day-")  # here it may do either


def numbered_visits(labels: list[object]) -> Array | None:
    """The numbers in labels that share their wording, such as "V1" to "V10" or "week 4"."""
    wordings, numbers = set(), []
    for label in labels:
        found = isinstance(label, str | bytes) and _NUMBERED.fullmatch(text.loosely(label))
        if not found:
            return None
        wordings.add((found[1].strip(), found[3].strip().removesuffix("s")))
        numbers.append(float(found[2]))
    if len(wordings) != 1:
        return None
    before, after = wordings.pop()
    is_worded = any(letter.isalpha() for letter in before + after)
    return np.array(numbers) if is_worded and before not in _COUNTDOWNS else None


def from_labels(column: pd.Series) -> Array | None:
    """Ordered categories in steps, or numbered labels by their number; otherwise None."""
    if not text.may_hold_text(column):
        return None
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if is_ordered and types.infer_dtype(column.cat.categories) == "string":
        labels = column.cat.categories.tolist()
        numbers = numbered_visits(labels)
        if numbers is not None and labels == sorted(labels) and np.any(np.diff(numbers) < 0):
            raise ValueError(
                f"{column.name!r} has its categories in alphabetical order ({quoted(labels)}), "
                "which is not the order of their numbers. Reorder them, or pass plain text."
            )
        return column.cat.codes.to_numpy(float)
    codes, distinct = column.factorize()
    numbers = numbered_visits(distinct.tolist())
    return None if numbers is None else numbers[codes]


def from_dates(column: pd.Series) -> Array | None:
    """Dates and durations in days, and periods in steps; otherwise None."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.array.asi8.astype(float)
    kind = types.infer_dtype(column) if column.dtype.kind == "O" else ""
    if column.dtype.kind == "m" or kind == "timedelta":
        spans = pd.to_timedelta(column) if kind else column
        return (spans / pd.Timedelta(days=1)).to_numpy(float)
    if column.dtype.kind != "M" and kind not in {"date", "datetime"}:
        return None
    try:
        dates = pd.DatetimeIndex(pd.to_datetime(column))
    except ValueError as error:
        zones = {str(getattr(value, "tzinfo", None)) for value in column}
        if len(zones) == 1:
            raise ValueError(f"Cannot read the dates in {column.name!r}: {error}") from error
        raise ValueError(
            f"{column.name!r} mixes time zones or UTC offsets ({quoted(sorted(zones))}). Convert "
            "it with pd.to_datetime(..., utc=True), then .dt.tz_convert() to the local zone."
        ) from error
    if dates.tz is not None:
        # Calendar days stay one apart across a change of the clocks.
        dates = dates.tz_localize(None) if dates.is_normalized else dates.tz_convert(None)
    return np.asarray((dates - pd.Timestamp(0)) / pd.Timedelta(days=1))


def as_times(column: pd.Series) -> Array:
    """Times as floats: dates and durations in days, periods and ordered labels in steps.

    Labels such as "V1" to "V10" stand for their numbers.
    """
    if (steps := from_labels(column)) is not None:
        return steps
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    days = from_dates(column)
    return as_numbers(column) if days is None else days
