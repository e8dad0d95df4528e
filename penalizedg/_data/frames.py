"""Find columns in the caller's frame and bring them to plain types, without changing it."""

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._utils.checks import Array, quoted
from . import text, times
from .containers import as_array, library_of, only_column
from .subjects import read_ids

_NUMBER = r"[-+\u2212]?(\d[\d,.'\s]*|[.,]\d+)([eE][-+]?\d+)?"
_PLAIN_NUMBER = re.compile(rf"\s*[$€£]?\s*{_NUMBER}\s*[%$€£]?\s*")
_DECORATED_NUMBER = re.compile(rf"\W*{_NUMBER}[^\d]{{0,6}}")
_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
SAS_ZERO = 16.0**-65  # 5.4e-79, which is how pandas reads the 0 of a SAS transport file


def is_lazy(data: Any) -> bool:
    return library_of(data) == "dask"


def as_frame(data: Any) -> pd.DataFrame:
    """View a pandas or polars frame, a mapping of columns or one record as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if library_of(data) == "polars" and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: as_array(column) for column in data.get_columns()})
    if isinstance(data, pd.Series):
        data = data.to_dict()
    if isinstance(data, Mapping):
        one_row = all(np.ndim(values) == 0 for values in data.values())
        columns = {
            name: as_array(values) if library_of(values) in ("polars", "pyarrow") else values
            for name, values in data.items()
        }
        return pd.DataFrame(columns, index=[0] if one_row else None)
    raise TypeError(
        "data must be a pandas or polars DataFrame, or a dict of columns; got "
        f"{library_of(data)}'s {type(data).__name__}. In from_formula, groups comes before data."
    )


def column_names(frame: pd.DataFrame) -> list[Any]:
    return [*frame.columns, *(name for name in frame.index.names if name is not None)]


def unknown_column(name: Any, known: Iterable[Any], role: str) -> ValueError:
    labels = {str(label).strip().lower(): label for label in known}
    close = [labels[key] for key in difflib.get_close_matches(str(name).lower(), labels, n=2)]
    hint = f"Did you mean {quoted(close)}?" if close else f"It has {quoted(labels.values())}."
    if close and role == "The formula" and not str(close[0]).isidentifier():
        hint += f' Write such a name as Q("{close[0]}").'
    return ValueError(f"{role} refers to {name!r}, which is not a column of the data. {hint}")


def find_column(frame: pd.DataFrame, column: Any, role: str) -> pd.Series:
    """A column given by name, as a Series (aligned by index) or as an array, in row order.

    In the role of "groups" it has one spelling for each subject.
    """
    column = only_column(column, role)
    if isinstance(column, pd.Series):
        values = align(column, frame.index, role)
    elif np.ndim(column) > 0:
        values = as_array(column)
        if values.shape not in {(len(frame),), (len(frame), 1)}:
            raise ValueError(
                f"{role} has shape {values.shape}, but the data has {len(frame)} rows."
            )
        values = values[:, 0] if values.ndim == 2 else values
    elif column in frame.columns:
        values = frame[column]
        if values.ndim > 1:
            raise ValueError(f"The data has several columns named {column!r}; keep one.")
    elif column is not None and column in frame.index.names:
        values = frame.index.get_level_values(column)
    else:
        raise unknown_column(column, column_names(frame), role)
    name = column if np.ndim(column) == 0 else getattr(column, "name", None) or role
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    found = pd.Series(getattr(values, "array", values), name=name, copy=False)
    return read_ids(found) if role == "groups" else found


def align(values: Any, index: pd.Index, role: str) -> Any:
    if values.index.equals(index):
        return values
    if not (index.is_unique and values.index.is_unique and index.isin(values.index).all()):
        raise ValueError(
            f"{role} cannot be aligned with the data: its index has repeated or absent labels. "
            "Pass a column name, or an array in the data's row order."
        )
    return values.reindex(index)


def select_rows(frame: pd.DataFrame, subset: Any) -> Array:
    """Mark the rows in `subset`: booleans, or index labels as in statsmodels."""
    subset = only_column(subset, "subset")
    if np.ndim(subset) != 1:
        raise ValueError(
            f"subset must be booleans, such as data.eval(...), or labels; got {subset!r}."
        )
    if library_of(subset) in ("polars", "pyarrow"):
        subset = as_array(subset)
    if types.infer_dtype(subset) == "boolean":
        return find_column(frame, subset, "subset").astype("boolean").fillna(False).to_numpy(bool)
    labels = pd.Index(subset)
    if not labels.isin(frame.index).all() or not labels.is_unique:
        raise ValueError("subset must be booleans, one per row, or distinct labels of the index.")
    return frame.index.isin(labels)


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


def refuse_numeric_text(name: str, labels: Iterable[Any]) -> None:
    """Stop a column of numbers that was read as text from becoming one dummy per value."""
    texts = [str(label) for label in labels]
    numeric = sum(_DECORATED_NUMBER.fullmatch(text) is not None for text in texts)
    if 2 * numeric < len(texts) or not (
        len(texts) > 20 or any(map(_PLAIN_NUMBER.fullmatch, texts))
    ):
        return
    unreadable = pd.to_numeric(pd.Series(texts), errors="coerce").isna()
    examples = [text for text, bad in zip(texts, unreadable, strict=True) if bad] or texts
    raise ValueError(
        f"{name!r} holds numbers stored as text, such as {quoted(examples[:3])}. Convert it with "
        "pd.to_numeric, or read the file with decimal=, thousands= or na_values=. "
        "If the values are categories, wrap the name in C()."
    )


def as_numbers(column: pd.Series) -> Array:
    """The values of a column that can only be numeric, such as the weights."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    column = simplify(column)
    if not types.is_numeric_dtype(column):
        distinct = column.drop_duplicates()
        unreadable = distinct[pd.to_numeric(distinct.astype(str), errors="coerce").isna()]
        raise ValueError(
            f"{column.name!r} must be numeric but holds text, such as "
            f"{quoted((unreadable if len(unreadable) else distinct)[:3])}. Convert it with "
            "pd.to_numeric. If it is the time, convert dates with pd.to_datetime (and utc=True "
            "for mixed UTC offsets), and labels to an ordered categorical."
        )
    values = column.to_numpy(float)
    refuse_infinite(str(column.name), values)
    return values


def refuse_infinite(name: str, values: Array) -> None:
    if count := np.count_nonzero(np.isinf(values)):
        raise ValueError(
            f"{name!r} is infinite in {count} row(s). Correct those values, or set them to NaN."
        )


def as_times(column: pd.Series) -> Array:
    """Times as floats: dates and durations in days, periods and ordered labels in steps.

    Labels such as "V1" to "V10" stand for their numbers.
    """
    if (steps := times.from_labels(column)) is not None:
        return steps
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    days = times.from_dates(column)
    return as_numbers(column) if days is None else days
