"""How a subject's follow-up ends without their being lost: a death, or the outcome's own event."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.design import Design
from .._data.panel import Panel
from .._data.reading.frames import find_column
from .._data.reading.rows import visit_numbers
from .._utils.checks import Array, level_label, python_value, quoted
from .._utils.partitions import Partitions

_TRUE, _FALSE = ("true", "yes", "y", "1"), ("false", "no", "n", "0", "")
_SOME_EVENTS = 5  # fewer could all fall in last rows by chance


def _flags(column: pd.Series) -> Array:
    """A blank is no death."""
    codes, values = pd.factorize(column)
    words = [level_label(python_value(value)).strip().lower() for value in values]
    if odd := [v for v, word in zip(values, words, strict=True) if word not in _TRUE + _FALSE]:
        raise ValueError(
            f"death must be true or 1 in the last row of a subject who then died, and else false, "
            f"0 or blank; but it holds {quoted(odd, 3)}."
        )
    return np.append(np.isin(words, _TRUE), False)[codes]


def row_order(frame: pd.DataFrame, groups: Any, time: Any) -> tuple[Array, Array]:
    """For every row of a frame, used or not: its subject's number, and a number in time order."""
    subjects = pd.factorize(find_column(frame, groups, "groups"))[0]
    times = None if time is None else find_column(frame, time, "time")
    return subjects, visit_numbers(subjects, times)


def with_deaths(pair: tuple[pd.DataFrame, Panel], groups: Any, time: Any, death: Any) -> Panel:
    """Mark the last row used of each subject who died. Rows after a death may only be blank."""
    frame, panel = pair
    flags = _flags(find_column(frame, death, "death"))
    subjects, order = row_order(frame, groups, time)
    earliest = np.full(len(frame) + 1, np.inf)
    np.minimum.at(earliest, subjects[flags], order[flags])
    ahead = (earliest[subjects] - order)[panel.source_rows]
    if (is_early := (ahead < 0) & panel.is_measured).any():
        who = find_column(frame, groups, "groups").iloc[panel.source_rows[is_early]].unique()
        raise ValueError(
            f"death is true before the last row of {len(who):,} subject(s), such as "
            f"{quoted(who[:3])}. It must be true only in the last row of a subject who then died."
        )
    panel = panel.take_rows(ahead >= 0) if np.any(ahead < 0) else panel
    return replace(panel, died=panel.is_last & np.isfinite(ahead[ahead >= 0]))


def _events(panel: Panel, design: Design) -> Array:
    return design.raw_outcome(panel.outcome).round(9) * panel.is_measured


def _event_counts(panel: Panel, design: Design) -> tuple[Any, Array, Any]:
    """The rows that no ending event allows, the sizes of the subjects with one, and the largest."""
    events = _events(panel, design)
    odd = np.count_nonzero((events != 0) & ((events != 1) | ~panel.is_last))
    return odd, panel.sizes[events[panel.is_last] == 1], panel.sizes.max(initial=0)


def ends_follow_up(design: Design, panels: Partitions[Panel]) -> bool:
    """Whether the outcome is 0 or 1, and 1 only in last rows, some of which come early."""
    if design.outcome.name not in design.two_valued:
        return False
    odd, sizes, most = zip(*panels.gather(_event_counts, design), strict=True)
    ended = np.concatenate(sizes)
    return not any(odd) and len(ended) >= _SOME_EVENTS and bool(ended.min() < max(most))


def with_events(panel: Panel, design: Design) -> Panel:
    return replace(panel, failed=_events(panel, design) == 1)
