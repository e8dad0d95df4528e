"""The cleaned columns that a file holds: the model's own variables and time, and no others."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._data.design import Design
from .._data.formula.factors import bare_column
from .._data.panel import Panel
from .._data.reading.source import Source
from .._data.reading.times import unit_among
from .._utils.partitions import Partitions


def for_saving(source: Source) -> dict[str, pd.Index]:
    return {name: pd.Index(source.column(name).parts[0]) for name in source.names}


def restored(index: pd.Index, design: Design, panel: Panel, saved: dict[str, Any] | None) -> Source:
    """The source of loaded results. A file of format 1 has only what its panel still shows."""
    columns = dict(_decoded(design, panel)) if saved is None else saved
    frame = pd.DataFrame({k: pd.Index(v).array for k, v in columns.items()}, panel.source_rows)
    frames = Partitions[pd.DataFrame]([frame.reindex(range(len(index))).set_axis(index)])
    # Any blank among the rows that were used was a value to the fit.
    rows, unit = Partitions[Any]([panel.source_rows]), unit_among(columns.values(), panel.time)
    return Source(frames, rows, list(columns), tuple(columns), time_unit=unit)


def _decoded(design: Design, panel: Panel) -> Iterable[tuple[str, Any]]:
    for code in design.factors:
        places = np.flatnonzero([c.codes == (code,) and not c.knots for c in design.columns])
        if len(places) and (bare := bare_column(code)):
            raw = design.raw_columns(panel.columns, places)
            if code in design.levels:
                coding = np.array([design.columns[k].parts[0][1] for k in places])
                nearest = np.abs(raw[:, :, None] - coding[:, None]).sum(axis=0).argmin(axis=1)
                yield bare[0], pd.Categorical.from_codes(nearest, design.levels[code])
            else:
                yield bare[0], raw[0]
