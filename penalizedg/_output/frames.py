"""Any frame as a table of text."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from .labels import Labels
from .tables import Table, number, p_value


def _cell(value: Any) -> str:
    if np.ndim(value):
        return ", ".join(map(str, value))
    if pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    return number(float(value), 3) if isinstance(value, float | np.floating) else str(value)


def _name(key: Any) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def from_frame(frame: pd.DataFrame, label: Labels, title: str = "") -> Table:
    columns = [
        [p_value(v) if "pvalue" in str(name) and pd.notna(v) else _cell(v) for v in values.array]
        for name, values in frame.items()
    ]
    names = [label(_name(key)) for key in frame.index]
    corner = ", ".join(label(name) for name in frame.index.names if name is not None)
    rows = [list(row) for row in zip(names, *columns, strict=True)]
    headers = [corner, *(label(_name(key)) for key in frame.columns)]
    return Table(rows, "l" + "r" * len(columns), headers, title, wrap=True)
