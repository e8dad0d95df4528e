"""When the adaptive fit gives each subject a level by itself.

If the last visit is all that treatment follows, older history says nothing more of it. A hidden,
lasting trait shows in the running means, and those then predict both the treatment and the outcome.
"""

from dataclasses import replace

import numpy as np

from ..._data.panel import Panel
from ..._past.need import need_for_past
from ..._past.rows import may_adjust
from ..._stage.rows import ModelRows
from ..._stage.stage import Stage
from ..._utils.checks import Array
from . import tuning
from .assumption import OwnLevels
from .rows import why_no_levels, with_levels


def _long_rows(panel: Panel, opening: int) -> Array:
    """The rows of the subjects who were followed for long enough, and all rows."""
    number = panel.visits.number
    first = np.maximum(number[panel.starts[:-1]] - opening, 0)  # a lag of the caller's hides some
    is_long = number[panel.is_last] - first + 1 >= tuning.ENOUGH_VISITS
    return np.array([panel.sizes @ is_long, panel.n_rows])


def needs_levels(stage: Stage) -> bool:
    """The cheap conditions come first."""
    if not may_adjust(stage):
        return False
    n_long, n_rows = stage.panels.total(_long_rows, stage.design.study.timeline.opening)
    if n_long < tuning.LONG_SHARE * n_rows or why_no_levels(stage):
        return False
    need = need_for_past(stage, lambda need: need.shift > tuning.OLDER_HISTORY_Z, beyond_last=True)
    return need is not None


def with_levels_unasked(versions: list[ModelRows]) -> list[ModelRows]:
    """Each keeps the rows of the formula alone, from which another fit would start."""
    found = with_levels(versions, OwnLevels(is_written=False))
    return [replace(rows, plain=plain) for rows, plain in zip(found, versions, strict=True)]
