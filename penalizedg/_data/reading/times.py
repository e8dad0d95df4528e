"""The time of each visit as a number."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._utils.checks import Array, quoted
from . import text
from .cleaning import as_numbers

# A minus sign follows a space, as in "Day -7"; in "visit-7" the hyphen only joins.
_NUMBERED = re.compile(r"(\D*?)((?:(?<!\S)-)?\d+)(\D*)")
_COUNTDOWNS = ("t-", "d-", "day-")  # here it may do either
# With the year first, a date has one reading: 2020-01-13, 2020/1/13, 2020-01, or with a time.
_YEAR_FIRST = re.compile(
    r"\d{4}(-\d\d|([-/.])\d\d?\2\d\d?([T ]\d\d?:\d\d[\d:.]*(?P<zone> ?(Z|[-+]\d\d(:?\d\d)?))?)?)"
)
# So has one whose month is a word: 13 Jan 2020, 13JAN2020 or January 13, 2020.
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_MONTH_NAMED = re.compile(rf"(?i)(\d\d?[- ]?{_MONTH}[- ]?|{_MONTH} \d\d?,? )\d{{4}}")
_YEAR_LAST = re.compile(r"\d\d?([-/.])\d\d?\1\d\d(\d\d)?( .*)?")


def is_clear_date(label: Any) -> bool:
    """Whether it is text that can be read as only one date."""
    if not isinstance(label, str):
        return False
    return any(form.fullmatch(label.strip(text.PADDING)) for form in (_YEAR_FIRST, _MONTH_NAMED))


def clear_dates(labels: list[Any]) -> pd.DatetimeIndex:
    """NaT for any other label, and for a date that no calendar has."""
    texts = [label.strip(text.PADDING) if is_clear_date(label) else None for label in labels]
    is_named = [bool(each and _MONTH_NAMED.fullmatch(each)) for each in texts]
    for k in np.flatnonzero(is_named):
        texts[k] = pd.to_datetime(str(texts[k]), errors="coerce").isoformat()
    return pd.to_datetime(texts, format="ISO8601", errors="coerce")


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
    if (numbers := numbered_visits(distinct.tolist())) is None:
        return None
    _refuse_year_last(column.name, numbers, text.loosely(distinct[0]).startswith("q"))
    return numbers[codes]


def _refuse_year_last(name: Any, numbers: Array, are_quarters: bool = False) -> None:
    """A quarter, a month or a week before its year, as in 42010, sorts in the wrong order."""
    if are_quarters and numbers.min() >= 100 and numbers.max() < 500:  # as in Q410
        parts, years = np.divmod(numbers, 100)
    elif numbers.min() >= 10_000 and numbers.max() < 540_000:
        parts, years = np.divmod(numbers, 10_000)
        is_year_first = np.all((numbers >= 190_000) & (numbers < 210_000))
        if is_year_first or np.any((years < 1900) | (years > 2100) | (years % 1 > 0)):
            return
    else:
        return
    if np.ptp(parts) and np.ptp(years):
        raise ValueError(
            f"The time {name!r} seems to have the year last, as in {numbers[0]:.0f}, so its "
            "numbers are not in the order of time. Put the year first, or convert it to dates or "
            "periods."
        )


def _parsed(column: pd.Series) -> pd.Series:
    """The column as dates if it is text that has one reading, and otherwise as it is."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    if not text.may_hold_text(column):
        return column
    codes, distinct = text.factorize(text.without_bytes(column))
    labels = [v.strip(text.PADDING) if isinstance(v, str) else v for v in distinct.tolist()]
    found = [isinstance(label, str) and _YEAR_FIRST.fullmatch(label) for label in labels]
    if 2 * np.sum(np.array([*map(is_clear_date, labels)], dtype=bool)[codes]) <= len(codes):
        return column
    if len({(match["zone"] or "") for match in found if match}) > 1:
        raise ValueError(
            f"{column.name!r} must be numeric or dates in one zone, but mixes UTC offsets. Convert "
            "it with pd.to_datetime(..., utc=True), then .dt.tz_convert() to the local zone."
        )
    dates = clear_dates(labels)
    if dates.hasnans:
        raise ValueError(
            f"{column.name!r} holds dates as year, month and day, but also "
            f"{quoted(distinct[dates.isna()][:3])}. Correct that, or set it to NaN."
        )
    return pd.Series(dates.take(codes), column.index, name=column.name)


def is_duration(column: pd.Series) -> bool:
    return column.dtype.kind == "m" or types.infer_dtype(column) == "timedelta"


def from_dates(column: pd.Series) -> Array | None:
    """Dates and durations in days, and periods in steps; otherwise None."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.array.asi8 / column.array.freq.n  # pandas counts half-years in months
    kind = types.infer_dtype(column) if column.dtype.kind == "O" else ""
    if is_duration(column):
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
    if not len(column):
        return np.empty(0)
    if (steps := from_labels(column)) is not None:
        return steps
    days = from_dates(column := _parsed(column))
    if days is None and text.may_hold_text(column):
        _refuse_stray_labels(column)
    if days is not None:
        return days
    _refuse_year_last(column.name, numbers := as_numbers(column))
    return numbers


def _refuse_stray_labels(column: pd.Series) -> None:
    """Among labels such as "V1" to "V9", name the one that has no number."""
    labels = text.factorize(column)[1].tolist()
    if labels and all(_YEAR_LAST.fullmatch(str(label).strip()) for label in labels):
        raise ValueError(
            f"{column.name!r} must be numeric or dates, but holds text such as "
            f"{quoted(labels[:3])}, in which the day or the month may come first. Say which, as in "
            "pd.to_datetime(..., format='%d/%m/%Y'); without a format, pandas guesses."
        )
    strays = [label for label in labels if numbered_visits([label]) is None]
    if 0 < 2 * len(strays) < len(labels):
        raise ValueError(
            f"{column.name!r} must be numeric, or labels that all have a number, unlike "
            f"{quoted(strays[:3])}. Rename that, or make the labels an ordered categorical."
        )


def time_unit(column: pd.Series) -> Any:
    """What `as_times` counts: "dates" or other "days", "visits", "numbers", or a `PeriodDtype`."""
    column = column.iloc[:1]
    if from_labels(column) is not None:
        return "visits"
    if isinstance((column := _parsed(column)).dtype, pd.PeriodDtype):
        return column.dtype
    if from_dates(column) is None:
        return "numbers"
    return "days" if is_duration(column) else "dates"


def is_calendar(unit: Any) -> bool:
    """Whether a time of this `time_unit` is a date, which says nothing of when a subject began."""
    return unit == "dates" or isinstance(unit, pd.PeriodDtype)


def unit_among(columns: Iterable[Any], times: Array) -> Any:
    """The `time_unit` of the column that gave these times, or None if it is not among them."""
    for column in map(pd.Series, columns):
        with suppress(ValueError):
            if np.array_equal(as_times(column), times):
                return time_unit(column)
    return None


def time_until(times: pd.Series, ends: pd.Series) -> Array:
    """`ends` less `times`, in the unit of `as_times`."""
    unit = time_unit(times)
    if isinstance(unit, pd.PeriodDtype):
        ends = ends.astype(unit)
    elif unit == "visits" and isinstance(times.dtype, pd.CategoricalDtype) and times.cat.ordered:
        steps = ends.astype(object).map(list(times.cat.categories).index)
        return steps.to_numpy(float) - as_times(times)
    elif unit in ("days", "dates"):
        times, ends = _parsed(times), _parsed(ends)
        if time_unit(ends) not in ("days", "dates") and not types.is_string_dtype(ends):
            raise TypeError("A number is not a date or a duration.")
        if is_duration(times):
            spans = pd.to_timedelta(ends) - pd.to_timedelta(times)
        else:
            times, ends = pd.to_datetime(times), pd.to_datetime(ends)
            spans = (ends if ends.dt.tz else ends.dt.tz_localize(times.dt.tz)) - times
        return as_times(spans)
    elif types.is_numeric_dtype(ends):  # which may be infinite
        return ends.to_numpy(float) - as_times(times)
    elif time_unit(ends) not in (unit, "numbers"):
        raise TypeError("A date or a label is not a number.")
    return as_times(ends) - as_times(times)
