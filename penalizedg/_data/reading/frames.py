"""Find columns in the caller's frame, without changing it."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._utils.checks import Array, quoted
from .containers import as_array, is_values, library_of, names_as_list, only_column
from .subjects import UNITS, read_ids


def is_lazy(data: Any) -> bool:
    return library_of(data) == "dask"


def as_frame(data: Any, hint: str = "") -> pd.DataFrame:
    """View a pandas or polars frame, a mapping of columns or some records as a pandas frame."""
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
    if isinstance(data, list | tuple) and data and all(isinstance(r, Mapping) for r in data):
        return pd.DataFrame(list(data))
    raise TypeError(
        "data must be a pandas or polars DataFrame, a dict of columns or a list of records; got "
        f"{library_of(data)}'s {type(data).__name__}.{hint}"
    )


def column_names(frame: pd.DataFrame) -> list[Any]:
    return [*frame.columns, *(name for name in frame.index.names if name is not None)]


def unknown_column(name: Any, known: Iterable[Any], role: str) -> ValueError:
    labels = {str(label).strip().lower(): label for label in known}
    close = [labels[key] for key in difflib.get_close_matches(str(name).lower(), labels, n=2)]
    hint = f"Did you mean {quoted(close)}?" if close else f"It has {quoted(labels.values())}."
    if close and role == "The formula" and not str(close[0]).isidentifier():
        hint += f' Write such a name as Q("{close[0]}").'
    if len(labels) == 1 and any(sign in next(iter(labels)) for sign in ";\t|"):
        hint += " The file seems to have another separator: read it with sep=."
    elif not close and "unnamed: 1" in labels:
        hint += " If the file has lines above its header, read it with skiprows=."
    return ValueError(f"{role} refers to {name!r}, which is not a column of the data. {hint}")


def find_column(frame: pd.DataFrame, column: Any, role: str) -> pd.Series:
    """A column given by name, as a Series (aligned by index) or as an array, in row order.

    In the role of "groups" or "cluster" it has one spelling for each id.
    """
    column = only_column(column, role)
    if isinstance(column, pd.Index) and len(column) != len(frame):
        column = names_as_list(column)
    if isinstance(column, list | tuple) and 0 < len(column) != len(frame):
        _refuse_several(frame, column, role)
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
    return read_ids(found, UNITS[role]) if role in UNITS else found


def name_in(frame: pd.DataFrame, column: Any, role: str) -> str | None:
    """The name under which other rows would have this column, if there is one.

    A Series keeps its name through arithmetic, so the frame must hold the same values under it.
    """
    if not is_values(column):
        return column if isinstance(column, str) else None
    name = getattr(only_column(column, role), "name", None)
    if not isinstance(name, str) or column_names(frame).count(name) != 1:
        return None
    given, named = (find_column(frame, each, role) for each in (column, name))
    return name if given.equals(named) else None


def _refuse_several(frame: pd.DataFrame, listed: Sequence[Any], role: str) -> None:
    known = column_names(frame)
    if all(isinstance(each, str) and each in known for each in listed):
        given = f"the names {quoted(listed)}"
    elif all(np.shape(each) == (len(frame),) for each in listed):
        given = f"{len(listed)} column(s)"
    else:
        return
    advice = {
        "groups": " If several make the id, join them with data.groupby([...]).ngroup().",
        "cluster": " Of nested units, give the widest; groups= has the subjects already.",
    }
    raise ValueError(f"{role} takes one column, not a list of {given}.{advice.get(role, '')}")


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
