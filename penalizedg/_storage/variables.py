"""The cleaned columns that a file holds: the model's own variables and time, and no others."""

from typing import Any

import numpy as np
import pandas as pd

from .._data.panel import Panel
from .._data.reading.source import Source
from .._data.reading.times import unit_among
from .._utils.partitions import Partitions

_NULLABLE = {np.dtype(bool): "boolean", np.dtype(np.int64): "Int64"}


def for_saving(source: Source) -> dict[str, pd.Index]:
    return {name: pd.Index(source.column(name).parts[0]) for name in source.names}


def restored(index: pd.Index, panel: Panel, columns: dict[str, Any]) -> Source:
    """The source of loaded results."""
    frame = pd.DataFrame({k: pd.Index(v).array for k, v in columns.items()}, panel.source_rows)
    frame = frame[~frame.index.duplicated()]  # a row that is not complete repeats another
    if len(frame) < len(index):  # the rows that were left out must not make floats of integers
        frame = frame.astype({k: _NULLABLE[t] for k, t in frame.dtypes.items() if t in _NULLABLE})
    frames = Partitions[pd.DataFrame]([frame.reindex(range(len(index))).set_axis(index)])
    # Any blank among the rows that were used was a value to the fit.
    rows = Partitions[Any]([panel.source_rows])
    unit = unit_among(
        (each[panel.visits.is_complete] for each in columns.values()),
        panel.time[panel.visits.is_complete],
    )
    return Source(frames, rows, list(columns), tuple(columns), time_unit=unit)
