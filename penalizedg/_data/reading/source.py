"""The cleaned columns of the rows used. Subgroups, tables and saved files all read them here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.checks import Array, python_value, quoted
from ..._utils.partitions import Partitions
from .cleaning import cleaned
from .containers import is_values
from .frames import column_names, find_column, unknown_column
from .rows import Request

MAX_SUBGROUPS = 50  # beyond this a table is unreadable, and the column is surely continuous
_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
_MOST_COPIED = 10**7  # values, about 80 MB: a larger frame is not copied whole for a rare need
_HEAD = 1000  # rows enough to tell a continuous column from one with few values
_NOT_COPIED = (
    f" Under pandas 2, a frame of over {_MOST_COPIED:,} values keeps no continuous column that the "
    "formula lacks, so give the model only the columns that you need."
)

Frames = Partitions[pd.DataFrame]


@dataclass(frozen=True, eq=False)
class Source:
    """`frames` are those that the fit read, held so that no later edit reaches them.

    `rows` has each panel row's place in its frame. `names` are the model's own variables and its
    time, and `flags` those whose blanks are values. On Dask the frames have no other column, and
    `join` adds one to them. `time_unit` is what `times.time_unit` says, or None if not known.
    """

    frames: Frames
    rows: Partitions[Array]
    names: list[Any]
    flags: tuple[str, ...] = ()
    join: Callable[[Frames, Any], Frames] | None = None
    time_unit: Any = None

    @property
    def indexes(self) -> Partitions[pd.Index]:
        return self.frames.map(getattr, "index")

    def having(self, name: Any, role: str, advice: str) -> Frames:
        """Frames with this column, in all their rows. `advice` is for one that they lack."""
        if self.join is not None:
            return self.frames if name in self.names else self.join(self.frames, name)
        if name not in (known := column_names(self.frames.parts[0])):
            raise ValueError(
                f"{unknown_column(name, known, role)} For a column that was made after the model, "
                f"or that a saved file lacks, {advice}." + ("" if _COPY_ON_WRITE else _NOT_COPIED)
            )
        return self.frames

    def column(self, given: Any, role: str = "The model") -> Partitions[pd.Series]:
        """A column, given by name or as values, for each panel's rows in the panel's order."""
        frames, is_name = self.frames, not is_values(given)
        if is_name:
            frames = self.having(given, role, "pass the Series itself")
        elif self.join is not None:
            raise ValueError(f"With a Dask DataFrame, {role} must be the name of a column.")
        is_flag = is_name and given in self.flags
        return frames.map(cleaned_rows, self.rows, given, role, is_flag).persist()


def cleaned_rows(
    frame: pd.DataFrame, rows: Array, given: Any, role: str, is_flag: bool
) -> pd.Series:
    return cleaned(find_column(frame, given, role).take(rows), is_flag)


def keep(
    frames: Frames, rows: Partitions[Array], request: Request, join: Any, time_unit: Any
) -> Source:
    is_named = isinstance(request.time, str)
    time_column = [request.time] if is_named else []
    names = list(dict.fromkeys([*request.variables, *time_column]))
    if not frames.lazy:
        frames = frames.map(_snapshot, names, request.variables)
    return Source(frames, rows, names, request.flags, join, time_unit)


def _snapshot(frame: pd.DataFrame, names: list[Any], variables: dict[str, Any]) -> pd.DataFrame:
    """Free from pandas 3 on. Before, it takes a copy: of a large frame, only the likely columns."""
    if _COPY_ON_WRITE or frame.size <= _MOST_COPIED:
        kept = frame.copy(deep=not _COPY_ON_WRITE)
    else:
        head = frame.iloc[:_HEAD].items()
        kept = frame.iloc[:, [name in names or _is_coarse(values) for name, values in head]].copy()
    for name, given in variables.items():
        if np.ndim(given):  # a variable of the caller's that is not a column
            kept[name] = find_column(frame, given, name).array.copy()
    return kept


def _is_coarse(column: pd.Series) -> bool:
    try:
        return column.nunique() <= MAX_SUBGROUPS
    except TypeError:  # lists or dicts
        return False


def levels_of(columns: Partitions[pd.Series], name: Any) -> list[Any] | None:
    """The values in use, in the categories' order or sorted; None if there are too many."""
    pieces = columns.gather(_distinct)
    used = list(dict.fromkeys(value for piece, _ in pieces for value in piece))
    if len(used) > MAX_SUBGROUPS:
        return None
    if set(used) <= set(order := max((order for _, order in pieces), key=len)):
        return [level for level in order if level in used]
    try:
        return sorted(used)
    except TypeError as error:
        raise ValueError(f"{name!r} mixes numbers and text: {quoted(used)}.") from error


def _distinct(column: pd.Series) -> tuple[list[Any], list[Any]]:
    values = [python_value(value) for value in column.dropna().unique()[: MAX_SUBGROUPS + 1]]
    whole = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return whole, list(column.cat.categories) if is_categorical else []


def level_codes(column: pd.Series, levels: list[Any]) -> Array:
    """Each row's place in `levels`, or -1 where it is missing."""
    codes, values = column.factorize()
    return np.array([*(levels.index(python_value(value)) for value in values), -1])[codes]
