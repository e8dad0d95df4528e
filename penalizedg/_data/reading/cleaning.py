"""Bring a column to a plain type, and say which of its values are missing."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._utils.checks import Array, quoted
from . import text

_NUMBER = r"[-+\u2212]?(\d[\d,.'\s]*|[.,]\d+)([eE][-+]?\d+)?"
_PLAIN_NUMBER = re.compile(rf"\s*[$€£]?\s*{_NUMBER}\s*[%$€£]?\s*")
_DECORATED_NUMBER = re.compile(rf"\W*{_NUMBER}[^\d]{{0,6}}")
_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
SAS_ZERO = 16.0**-65  # 5.4e-79, which is how pandas reads the 0 of a SAS transport file


class TextError(ValueError):
    """The `column` of this name holds text where numbers are needed. `examples` quotes some."""

    def __init__(self, message: str, column: Any = None, examples: str = "") -> None:
        super().__init__(message)
        self.column, self.examples = column, examples


def text_error(name: Any, problem: str, labels: Iterable[Any], advice: str) -> TextError:
    examples = f", such as {quoted(oddest_first(labels)[:3])}"
    return TextError(f"{name!r} {problem}{examples}. {advice}", name, examples)


def cleaned(column: pd.Series, is_flag: bool = False) -> pd.Series:
    """The values that a fit sees, with NaN in the rows that it would leave out."""
    column = column.reset_index(drop=True)
    absent = is_absent(column, is_flag)
    return text.without_bytes(simplify(column[~absent])).reindex(column.index)


def complete_rows(
    variables: Mapping[str, pd.Series], n_rows: int, flags: Collection[str] = ()
) -> tuple[Array, dict[str, Any]]:
    """The rows that have every variable, and the variables there in plain types.

    Blank text is a value in the `flags`.
    """
    keep = np.ones(n_rows, dtype=bool)
    for name, column in variables.items():
        keep &= ~is_absent(column, name in flags)
    return keep, {name: simplify(v[keep].reset_index(drop=True)) for name, v in variables.items()}


def is_absent(column: pd.Series, is_flag: bool = False) -> Array:
    """Missing or blank. In a flag of "Y" or nothing, a blank is a value."""
    return is_missing(column) if is_flag else is_missing(column) | text.blank_rows(column)


def simplify(column: pd.Series) -> pd.Series:
    """A complete column of the caller's in a plain type, with SAS's zero as 0."""
    column = plain_type(column)
    if column.dtype == float and (is_zero := column.to_numpy() == SAS_ZERO).any():
        return column.mask(is_zero, 0.0)
    return column


def plain_type(column: pd.Series) -> pd.Series:
    """Turn a column without missing values into bool, int64 or float64 if it holds numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    kind = types.infer_dtype(column) if column.dtype == object else ""
    if types.is_bool_dtype(column) or kind == "boolean":
        target: type = bool
    elif types.is_integer_dtype(column):
        target = np.int64
    elif types.is_complex_dtype(column) or kind == "complex":
        raise ValueError(f"{column.name!r} holds complex numbers; use real ones.")
    elif types.is_numeric_dtype(column) or kind in _NUMERIC_OBJECTS:
        target = np.float64
    else:
        if kind.startswith("mixed") or kind == "unknown-array":
            text.refuse_stata_missing(column.name, column)
        return column
    return column if column.dtype == target else column.astype(target)


def is_missing(column: pd.Series) -> Array:
    if column.dtype == np.float64:  # the usual case, without pandas' overhead
        return np.isnan(column.to_numpy())
    if not isinstance(column.dtype, np.dtype) and types.is_float_dtype(column):
        # Nullable and Arrow floats can hold NaN beside their own missing marker.
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    return np.asarray(column.isna())


def oddest_first(labels: Iterable[Any]) -> list[Any]:
    """The labels that pandas cannot read as numbers, the least like one first; or else all."""
    values = pd.Series(list(labels), dtype=object)
    unreadable = values[pd.to_numeric(values.astype(str), errors="coerce").isna()]
    odd = [value for value in unreadable if not _PLAIN_NUMBER.fullmatch(str(value))]
    return odd or unreadable.tolist() or values.tolist()


def refuse_numeric_text(name: str, labels: Iterable[Any]) -> None:
    """Stop a column of numbers that was read as text from becoming one dummy per value."""
    texts = [str(label) for label in labels]
    numeric = sum(_DECORATED_NUMBER.fullmatch(text) is not None for text in texts)
    if 2 * numeric < len(texts) or not (
        len(texts) > 20 or any(map(_PLAIN_NUMBER.fullmatch, texts))
    ):
        return
    advice = (
        "Convert it with pd.to_numeric, or read the file with decimal=, thousands= or na_values=. "
        "If the values are categories, wrap the name in C()."
    )
    raise text_error(name, "holds numbers stored as text", texts, advice)


def as_numbers(column: pd.Series) -> Array:
    """The values of a column that can only be numeric, such as the weights."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    column = simplify(column)
    if column.dtype.kind in "mM" or types.infer_dtype(column) in ("timedelta", "date", "datetime"):
        raise ValueError(f"{column.name!r} holds dates or durations; convert it to a number.")
    if not types.is_numeric_dtype(column):
        advice = (
            "Convert it with pd.to_numeric. If it is the time, convert dates with pd.to_datetime "
            "(and utc=True for mixed UTC offsets), and labels to an ordered categorical."
        )
        raise text_error(column.name, "must be numeric but holds text", column.unique(), advice)
    values = column.to_numpy(float)
    refuse_infinite(str(column.name), values)
    return values


def refuse_infinite(name: str, values: Array) -> None:
    if count := np.count_nonzero(np.isinf(values)):
        raise ValueError(
            f"{name!r} is infinite in {count} row(s). Correct those values, or set them to NaN."
        )
