"""The past of new rows, from the same subject's earlier rows in their frame."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._data.design import Design
from .._data.formula.derived import Past
from .._data.lagged import Order
from .._data.reading.frames import column_names
from .._utils.checks import Array
from .columns import FIRST_VISIT, NO_OUTCOME_YET


def _source(design: Design, column: Past, frame: pd.DataFrame, offset: Array) -> Array:
    """NaN where the frame lacks it."""
    alone = replace(design, columns=[column.source or design.outcome])
    if not set(alone.variables([0])) <= set(column_names(frame)):
        return np.full(len(frame), np.nan)
    (values,) = alone.encode(frame, np.array([0]))
    if not column.of_outcome:
        return values
    return (values if design.link.is_linear else np.log1p(values)) - offset


def past_in(design: Design, frame: pd.DataFrame, offset: Array) -> dict[int, Array]:
    """By each column's place. What the frame does not show is left out, and so is average."""
    timeline, names = design.study.timeline, column_names(frame)
    if not design.past or timeline.groups not in names:
        return {}
    order = Order.of(frame, timeline.groups, timeline.time if timeline.time in names else None)
    subjects, found = np.cumsum(order.positions == 0), {}
    for column in design.past:
        if column == FIRST_VISIT:
            values = 1.0 * (order.positions == 0)
        elif column.source is None and column.name != NO_OUTCOME_YET.name:
            continue
        else:
            earlier = (
                pd.Series(_source(design, column, frame, offset)[order.rows])
                .groupby(subjects)
                .shift()
            )
            counts = earlier.notna().groupby(subjects).cumsum()
            by_role = {
                "last": earlier.groupby(subjects).ffill(),
                "mean": earlier.fillna(0).groupby(subjects).cumsum() / counts,
                "flag": 1.0 * (counts == 0),
            }
            values = (by_role[column.role] - column.mean).fillna(0).to_numpy()
        found[design.columns.index(column)] = order.in_frame(values)
    return found
