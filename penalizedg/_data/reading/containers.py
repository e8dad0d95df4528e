"""Columns of polars, Arrow, NumPy and plain Python as pandas arrays that mean the same."""

from collections.abc import Iterator, KeysView, Set
from typing import Any

import numpy as np
import pandas as pd


def library_of(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def as_array(values: Any) -> Any:
    """Keep what `np.asarray` loses: the order of categories, missing values and long integers."""
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return values
    if library_of(values) == "polars":
        return _from_polars(values)
    if library_of(values) == "pyarrow":
        return values.to_pandas(integer_object_nulls=True).array
    if np.ma.isMaskedArray(values) and np.ma.is_masked(values):
        return np.where(values.mask, np.array(None), values.data.astype(object))
    array = np.asarray(values)
    if isinstance(values, list | tuple) and array.dtype.kind in "USf":
        objects = np.array(values, dtype=object)
        # NumPy writes a NaN among text as "nan", and rounds integers that stand beside one.
        if pd.api.types.infer_dtype(objects.ravel()) != "floating":
            return objects
    return array.astype(object) if array.dtype.kind == "S" else array


def _from_polars(column: Any) -> Any:
    dtype = column.dtype
    if type(dtype).__name__ == "Enum":
        codes = column.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, dtype.categories.to_list(), ordered=True)
    if dtype.is_nested() or type(dtype).__name__.endswith("Int128"):
        return np.fromiter(column.to_list(), object, len(column))
    if dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if zone := getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone).array
    return column.to_numpy()


def table_columns(table: Any) -> list[tuple[Any, Any]] | None:
    """The labels and columns of a pandas, polars or Arrow table; None for anything else."""
    if isinstance(table, pd.DataFrame):
        return list(table.items())
    if library_of(table) == "polars" and hasattr(table, "get_columns"):
        return [(column.name, column) for column in table.get_columns()]
    if library_of(table) == "pyarrow" and hasattr(table, "column_names"):
        return list(zip(table.column_names, table.columns, strict=True))
    return None


def only_column(table: Any, role: str) -> Any:
    """The column of a frame or an array that has one; anything else as it is."""
    if (columns := table_columns(table)) is None:
        is_upright = isinstance(table, np.ndarray) and table.shape[1:] == (1,)
        return (table.A if isinstance(table, np.matrix) else table)[:, 0] if is_upright else table
    if len(columns) != 1:
        raise ValueError(f"{role} must be one column, but has shape {table.shape}.")
    return columns[0][1]


def is_values(given: Any) -> bool:
    """Whether a column was given as its values, and not by its name."""
    return isinstance(given, list | tuple) or np.ndim(given) > 0


def names_as_list(given: Any) -> Any:
    """Names such as ``frame.columns`` as a list, and anything else as it is.

    An Index or an array holds names if it is text without repeats. Otherwise it holds a column.
    """
    if isinstance(given, KeysView | Iterator):
        return list(given)
    if isinstance(given, Set):
        return sorted(given, key=str)
    if isinstance(given, pd.Index | np.ndarray | pd.api.extensions.ExtensionArray):
        is_text = given.ndim == 1 and all(isinstance(each, str) for each in given)
        if is_text and len(set(given)) == len(given):
            return [str(each) for each in given]
    return given


def several_columns(given: Any) -> list[Any]:
    """The argument that takes one column or several, as a list of names or values."""
    if (columns := table_columns(given)) is not None:
        return [column for _, column in columns]
    if isinstance(given := names_as_list(given), list | tuple):
        is_plain = all(map(pd.api.types.is_scalar, given))
        if is_plain and 2 * len(set(given)) < len(given):  # names would not repeat so
            return [as_array(given)]
        return [only_column(each, "Each of the list") for each in given]
    return [] if given is None else [given]


def label_of(column: Any) -> Any:
    """What a column is called, though its values may have been computed from one of that name."""
    return getattr(column, "name", None) if is_values(column) else column
