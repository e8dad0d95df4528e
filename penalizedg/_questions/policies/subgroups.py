"""An event study's subgroups: by the time of the start, or by the caller's columns."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.panel import Panel
from ..._identification.trends.periods import Clock
from ..._stage.rows import ModelRows
from ..._utils.checks import Array, python_value
from ..effects.groupings import Grouping, coarse_grouping, cross, read_grouping

COHORT = "cohort"


class Coarsely(NamedTuple):
    """In `by`: one of the model's variables, by its levels or in thirds."""

    name: str


def _zeros(panel: Panel) -> Array:
    return np.zeros(panel.n_rows, dtype=int)


def _times_of(panel: Panel, times: pd.Series, clock: Clock) -> list[tuple[int, Any]]:
    periods, rows = np.unique(clock.period(panel), return_index=True)
    return list(zip(periods.tolist(), map(python_value, times.iloc[rows]), strict=True))


def _cohorts(course: ModelRows, clock: Clock) -> Grouping:
    """Each row's period, by the caller's time or, if subjects share none, by the visit's number."""
    panels, time = course.stage.panels, course.stage.design.study.timeline.time
    names = clock.edges.tolist() if clock.is_shared else (1 + clock.edges).astype(int).tolist()
    if clock.is_shared and time is not None:
        found = dict(panels.total(_times_of, course.source.column(time), clock))
        names = [found[k] for k in range(len(names))]
    return Grouping(COHORT, names, panels.map(clock.period))


def _grouping(course: ModelRows, column: Any) -> Grouping:
    design, source = course.stage.design, course.source
    if isinstance(column, Coarsely):
        return coarse_grouping(column.name, source.column(column.name), design.n_rows)
    return read_grouping(design, source, column)


def subgroups_of(course: ModelRows, clock: Clock, given: list[Any]) -> tuple[Any, ...]:
    """The index of the subgroups, each row's, the number of the cells, and each row's."""
    design, zeros = course.stage.design, course.stage.panels.map(_zeros)
    starts = (COHORT, design.study.timeline.time)
    is_cohort = [isinstance(column, str) and column in starts for column in given]
    groupings = [
        _cohorts(course, clock) if flag else _grouping(course, column)
        for column, flag in zip(given, is_cohort, strict=True)
    ]
    others = [each for each, flag in zip(groupings, is_cohort, strict=True) if not flag]
    index, groups = cross(groupings) if groupings else (None, zeros)
    levels, cells = cross(others) if others else ([0], zeros)
    return index, groups, len(levels), cells
