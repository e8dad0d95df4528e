"""Rows that are the spells between recurrent events, so that their number is itself an outcome."""

import numpy as np

from .._data.design import Design
from .._data.panel import Panel, sum_chunks
from .._study import tuning
from .._utils.checks import Array
from .._utils.partitions import Partitions


def _counts(chunk: Panel, design: Design) -> Array:
    """The rows, and those with an event: first of those that another follows, then of the last."""
    has_event, is_last = design.raw_outcome(chunk.outcome) != 0, chunk.is_last
    return np.array([[rows.sum(), has_event[rows].sum()] for rows in (~is_last, is_last)])


def are_spells(design: Design, panels: Partitions[Panel]) -> bool:
    (earlier, events), (last, final) = sum_chunks(panels, _counts, design)
    return bool(
        events >= max(tuning.NEARLY_ALL * earlier, tuning.LEAST_SPELLS)
        and final < tuning.LAST_WITH_EVENT * last
    )
