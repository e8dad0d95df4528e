"""Compare a column with a value as its author meant, whatever type the column was stored in."""

import numbers
import operator
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._utils.checks import quoted
from ..reading import text
from ..reading.cleaning import TextError, oddest_first, plain_type, refuse_numeric_text
from ..reading.times import clear_dates, is_clear_date, numbered_visits
from .syntax import Misread, constants

_SINGLE_DIGITS = 6  # any decimal of this many figures survives single precision


def compare(code: str, name: str, left: Any, right: Any) -> Any:
    """`name` is the operator's, such as "ge". `code` is the whole expression, for messages."""
    function = getattr(operator, name)
    if not isinstance(left, pd.Series):
        if not isinstance(right, pd.Series):
            return function(left, right)
        mirrored = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}
        return compare(code, mirrored.get(name, name), right, left)
    if name in ("eq", "ne") and isinstance(right, list):
        return function(is_among(code, left, right), True)  # as in pandas' own conditions
    left = _comparable(code, left, [right])
    if isinstance(right, pd.Series):
        right = _comparable(code, right, [])
    if name in ("eq", "ne"):
        _check_labels(code, left, [right])
    elif isinstance(right, str) and types.is_numeric_dtype(left):
        raise Misread(
            f"{code!r} compares {left.name!r}, which holds numbers, with the text {right!r}. Write "
            "a number, or convert the column."
        )
    elif _is_text(left) and (isinstance(right, str) or _is_text(right)):
        left, right = _ranks(code, left, right)
    return function(left, right)


def is_among(code: str, column: Any, wanted: Any) -> Any:
    if not isinstance(column, pd.Series):
        if isinstance(wanted, pd.Series):
            raise Misread(f"In {code!r}, the column goes first, as in x in ['a', 'b'].")
        return np.isin(column, list(wanted)) if np.ndim(column) else column in wanted
    wanted = [wanted] if types.is_scalar(wanted) else list(wanted)
    column = _comparable(code, column, wanted)
    _check_labels(code, column, wanted)
    if column.dtype.kind == "M":
        wanted = [_in_zone(pd.Timestamp(each), column.dt.tz) for each in wanted]
    return column.isin(wanted)


def _in_zone(date: pd.Timestamp, zone: Any) -> pd.Timestamp:
    return date if date.tz else date.tz_localize(zone)


def without_categories(column: pd.Series) -> pd.Series:
    """Categories without an order stand for their values."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
        return plain_type(column.astype(object).infer_objects())
    return column


def _comparable(code: str, column: pd.Series, others: list[Any]) -> pd.Series:
    """The column in a type that compares rightly with these values."""
    column = without_categories(column)
    if column.dtype == float:
        return _as_typed(column, others)
    is_date = column.dtype.kind == "M" or types.infer_dtype(column) in ("date", "datetime")
    if _is_text(column) and any(map(is_clear_date, others)):
        codes, labels = column.factorize()
        if not (dates := clear_dates(labels.tolist())).hasnans:
            return pd.Series(dates.take(codes), column.index, name=column.name)
    if is_date:
        for value in others:
            is_unclear = isinstance(value, str) and not (is_clear_date(value) or value.isdigit())
            if isinstance(value, numbers.Real) or (is_unclear and not _names_month(value)):
                raise Misread(
                    f"{code!r} compares the dates of {column.name!r} with {value!r}. Write a "
                    "date in quotes and with the year first, as in '2020-03-01'."
                )
        if any(isinstance(value, str | pd.Timestamp) for value in others):
            if not isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype):
                column = column.astype(object)  # Arrow finds no date equal to any text
            return pd.to_datetime(column)
    return column


def _names_month(date: str) -> bool:
    """As in '1 March 2020', which has one reading."""
    return any(map(str.isalpha, date))


def _as_typed(column: pd.Series, others: list[Any]) -> pd.Series:
    """Single precision, which is Stata's default, stores 6.1 as 6.0999999. That still is 6.1."""
    typed = [
        value
        for value in others
        if isinstance(value, float) and value % 1 and float(f"{value:.{_SINGLE_DIGITS}g}") == value
    ]
    for value in typed:
        if stored := float(np.float32(value)):
            column = column.mask(column == stored, value)
    return column


def _is_text(values: Any) -> bool:
    return isinstance(values, pd.Series) and types.infer_dtype(values) == "string"


def _ranks(code: str, left: pd.Series, right: Any) -> tuple[Any, Any]:
    """Text in the order that it stands for. The alphabet puts V10 before V9 and high before low."""
    labels = [*left.dropna().unique(), *([right] if isinstance(right, str) else right.unique())]
    ranks: Any = numbered_visits(labels)
    if all(map(is_clear_date, labels)) and not (dates := clear_dates(labels)).hasnans:
        ranks = dates
    elif all(len(label) == 1 for label in labels):
        ranks = labels
    if ranks is None:
        refuse_numeric_text(str(left.name), left.unique())
        raise Misread(
            f"{code!r} needs an order for {left.name!r}, but text such as "
            f"{quoted(dict.fromkeys(labels), 4)} has only the alphabet's. List the labels that you "
            "mean, as in x.isin(['a', 'b']), or make the column dates or an ordered categorical."
        )
    rank = dict(zip(labels, ranks, strict=True))
    return left.map(rank), rank[right] if isinstance(right, str) else right.map(rank)


def _check_labels(code: str, column: pd.Series, wanted: Collection[Any]) -> None:
    texts = [value for value in wanted if isinstance(value, str)]
    if types.is_numeric_dtype(column):
        if texts and len(texts) == len(wanted):
            raise Misread(
                f"{code!r} compares {column.name!r}, which holds numbers, with the text "
                f"{quoted(texts)}. They are never equal; leave out the quotes."
            )
    elif text.may_hold_text(column):
        labels = [label for label in column.unique() if isinstance(label, str)]
        if labels and wanted and all(isinstance(value, numbers.Real) for value in wanted):
            if all(isinstance(label, str) for label in column.unique()):
                examples = f" such as {quoted(oddest_first(labels)[:3])}"
                facts = f"{code!r} compares {column.name!r}, which holds text{examples}, with a"
                raise TextError(f"{facts} number. They are never equal.", column.name, examples)
            texts = [str(value) for value in wanted]
        keys, named = {text.loosely(value) for value in texts}, [*wanted, *constants(code)]
        if near := [v for v in labels if text.loosely(v) in keys and v not in named]:
            raise Misread(
                f"{code!r} does not match the label {quoted(near)} of {column.name!r}, which "
                f"differs from {quoted(wanted)} only in case, spaces or type. Spell them alike."
            )
