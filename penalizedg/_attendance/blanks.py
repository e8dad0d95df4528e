"""Tell the blanks that mark a visit as not attended from those that do not."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from .._data.panel import Panel
from .._data.reading import cleaning, frames, rows
from .._data.reading.times import as_times
from .._utils.checks import Array
from .schedule import Schedule, sum_before

_LAG = re.compile(r"(.+)_lag\d+")
_BY_DESIGN = 0.9  # a column that is blank this often at a visit is not measured there
_CHANCE = 1e-4  # for each column, so that a frame of hundreds seldom has one by chance
_TIMES_AS_OFTEN = 3  # in large data, a smaller excess is real but says little about attendance


def not_yet_known(
    frame: pd.DataFrame, variables: dict[str, Any], groups: Any, time: Any
) -> dict[str, Array]:
    """For each variable that has them, the rows where it is blank although the visit took place.

    Those are the first visits, if no subject has a value there, and the visits that lack a lag
    but have the variable that was lagged.
    """
    ids = frames.find_column(frame, groups, "groups")
    times = frames.find_column(frame, time, "time")
    placed = np.flatnonzero(~cleaning.is_missing(ids) & ~cleaning.is_absent(times))
    order, starts, _ = rows.sort_rows(ids.to_numpy()[placed], as_times(times.iloc[placed]))
    positions = np.full(len(frame), len(frame))
    positions[placed[order]] = np.arange(len(placed)) - np.repeat(starts[:-1], np.diff(starts))
    found = {}
    for name, source in variables.items():
        blank = cleaning.is_missing(frames.find_column(frame, source, "The formula"))
        if blank.all():
            continue
        excused = positions < positions[~blank].min()
        if (lag := _LAG.fullmatch(name)) and lag[1] in frame.columns:
            excused = blank & ~cleaning.is_absent(frames.find_column(frame, lag[1], "The formula"))
        if excused.any():
            found[name] = excused
    return found


def blank_at_doubtful_visits(
    frame: pd.DataFrame, used: Iterable[str], panel: Panel, schedule: Schedule
) -> list[Any]:
    """The columns whose blanks suggest that some of the panel's visits did not take place."""
    visits, used, found = frame.iloc[panel.source_rows], list(used), []
    later = np.flatnonzero(panel.positions)
    # A formula of baseline variables cannot hold the outcome, whose blanks it then overlooks.
    codes = (pd.factorize(column)[0] for name, column in visits.items() if name in used)
    sees_no_visit = all(np.array_equal(each[later], each[later - 1]) for each in codes)
    for name, column in visits.items():
        with suppress(ValueError):  # a column of lists
            if name in used or _LAG.fullmatch(str(name)):
                continue
            blank = cleaning.is_absent(column)
            if blank.any() and _marks_absence(blank, panel, schedule, sees_no_visit):
                found.append(name)
    return found


def _marks_absence(blank: Array, panel: Panel, schedule: Schedule, anywhere: bool) -> bool:
    """Whether blanks gather in subjects' last rows or, if `anywhere`, spare only their first."""
    is_last = np.append(panel.positions[1:] == 0, True)
    if not (finished := is_last & (schedule.due == 0)).any() or blank[finished].mean() > _BY_DESIGN:
        return False
    totals = panel.spread(panel.subject_sums(1.0 * ~blank))
    shares = np.bincount(schedule.number, blank) / np.bincount(schedule.number).clip(1)
    counted = (totals > 0) & (shares[schedule.number] <= _BY_DESIGN)
    closing = sum_before(panel, 1 * ~blank) == totals
    comparisons = [(is_last, ~is_last & ~closing), (is_last & ~finished, ~is_last & ~closing)]
    if anywhere:
        comparisons.append((panel.positions > 0, panel.positions == 0))
    return any(
        _is_more_often(blank[rows & counted], blank[rest & counted]) for rows, rest in comparisons
    )


def _is_more_often(blank: Array, elsewhere: Array) -> bool:
    usual = (elsewhere.sum() + 0.5) / (len(elsewhere) + 1)
    count, size = blank.sum(), len(blank)
    return count > _TIMES_AS_OFTEN * usual * size and binom.sf(count - 1, size, usual) < _CHANCE
