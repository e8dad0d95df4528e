"""What is kept of the caller's frame: its index, and its columns for subgroups and tables."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._utils.checks import Array, python_value, quoted
from . import frames
from .design import Design
from .factors import bare_column
from .panel import Panel
from .partitions import Partitions

MAX_SUBGROUPS = 50  # beyond this a table is unreadable, and the column is surely continuous
_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
_HEAD = 1000  # rows enough to tell a continuous column from one with few values


@dataclass(frozen=True, eq=False)
class Source:
    """`indexes` has the caller's index for each panel, and `fetch` gives the matching frames.

    `fetch` takes the name of a column that they must hold. `outside` has the formula's variables
    that are not columns.
    """

    indexes: Partitions[pd.Index]
    fetch: Callable[[Any], Partitions[pd.DataFrame]]
    outside: dict[str, Any] = field(default_factory=dict)

    def read(self, panels: Partitions[Panel], column: Any, role: str) -> Partitions[pd.Series]:
        """A column, given by name or as values, for each panel's rows in the panel's order."""
        if np.ndim(column) and panels.lazy:
            raise ValueError(f"With a Dask DataFrame, {role} must be the name of a column.")
        source = column if np.ndim(column) else self.outside.get(column, column)
        return panels.pair(self.fetch(column)).map(_in_panel_order, source, role).persist()


def _in_panel_order(pair: tuple[Panel, pd.DataFrame], column: Any, role: str) -> pd.Series:
    panel, frame = pair
    return frames.find_column(frame, column, role).take(panel.source_rows).reset_index(drop=True)


def _whole(frame: pd.DataFrame, column: Any) -> Partitions[pd.DataFrame]:
    return Partitions([frame])


def in_memory(frame: pd.DataFrame, variables: dict[str, Any]) -> Source:
    """Hold on to a frame so that later edits do not reach it.

    That is free from pandas 3 on. Before, it takes a copy, of the columns that could be needed.
    """
    if _COPY_ON_WRITE:
        kept = frame.copy(deep=False)
    else:
        head = frame.iloc[:_HEAD].items()
        kept = frame.iloc[
            :, [name in variables or _is_coarse(values) for name, values in head]
        ].copy()
    outside = {name: source for name, source in variables.items() if np.ndim(source)}
    return Source(Partitions([frame.index]), partial(_whole, kept), outside)


def _is_coarse(column: pd.Series) -> bool:
    try:
        return column.nunique() <= MAX_SUBGROUPS
    except TypeError:  # lists or dicts
        return False


def model_variables(design: Design) -> list[str]:
    return list(dict.fromkeys(v for factor in design.factors.values() for v in factor.variables))


def for_saving(source: Source, design: Design, panel: Panel) -> dict[str, pd.Index]:
    """The model's own variables in the rows used. No other column of the caller's is saved."""
    (frame,) = source.fetch(None).parts
    known = {*frames.column_names(frame), *source.outside}
    return {
        name: pd.Index(frames.simplify(source.read(Partitions([panel]), name, name).parts[0]))
        for name in model_variables(design)
        if name in known
    }


def restored(index: pd.Index, design: Design, panel: Panel, saved: dict[str, Any] | None) -> Source:
    """The source of loaded results. A file of format 1 has only what its panel still shows."""
    columns = dict(_decoded(design, panel)) if saved is None else saved
    frame = pd.DataFrame(
        {name: pd.Index(v).array for name, v in columns.items()}, panel.source_rows
    )
    return in_memory(
        frame.reindex(range(len(index))).set_axis(index), {name: name for name in columns}
    )


def _decoded(design: Design, panel: Panel) -> Iterable[tuple[str, Any]]:
    for code in design.factors:
        own = np.array(
            [k for k, c in enumerate(design.columns) if c.codes == (code,) and not c.knots]
        )
        if len(own) and (bare := bare_column(code)):
            raw = design.raw_columns(panel.columns, own)
            if code in design.levels:
                coding = np.array([design.columns[k].parts[0][1] for k in own])
                nearest = np.abs(raw[:, :, None] - coding[:, None]).sum(axis=0).argmin(axis=1)
                yield bare[0], pd.Categorical.from_codes(nearest, design.levels[code])
            else:
                yield bare[0], raw[0]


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
