"""Tell the blanks that mark a visit as not attended from those that do not."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from .._data.lagged import Order, find_lag
from .._data.panel import Panel
from .._data.reading import cleaning, frames
from .._utils.checks import Array
from . import tuning


def not_yet_known(
    frame: pd.DataFrame, variables: dict[str, Any], groups: Any, time: Any
) -> dict[str, Array]:
    """For each variable that has them, the rows where it is blank although the visit took place.

    Those are the first visits, if no subject has a value there, and the visits that lack a lag
    but have the variable that was lagged.
    """
    order, found = Order.of(frame, groups, time), {}
    positions = order.in_frame(order.positions)
    placed = ~cleaning.is_missing(frames.find_column(frame, groups, "groups"))
    for name, source in variables.items():
        column = frames.find_column(frame, source, "The formula")
        blank = cleaning.is_missing(column)
        if not blank.any() or blank[placed].all():
            continue
        if lag := find_lag(frame, column, order):
            excused = blank & ~cleaning.is_absent(frame.iloc[:, lag.place])
        else:
            excused = blank & (positions < positions[placed & ~blank].min())
        if excused.any():
            found[name] = excused
    return found


def blank_at_doubtful_visits(frame: pd.DataFrame, used: Iterable[str], panel: Panel) -> list[Any]:
    """The columns whose blanks suggest that some of the panel's visits did not take place."""
    visits, used, found = frame.iloc[panel.source_rows], list(used), []
    later, order = np.flatnonzero(panel.positions), Order(np.arange(panel.n_rows), panel.positions)
    # A formula of baseline variables cannot hold the outcome, whose blanks it then overlooks.
    codes = (pd.factorize(column)[0] for name, column in visits.items() if name in used)
    sees_no_visit = all(np.array_equal(each[later], each[later - 1]) for each in codes)
    for name, column in visits.items():
        with suppress(ValueError):  # a column of lists
            if name in used or not (blank := cleaning.is_absent(column)).any():
                continue
            if _marks_absence(blank, panel, sees_no_visit) and not find_lag(visits, column, order):
                found.append(name)
    return found


def _marks_absence(blank: Array, panel: Panel, anywhere: bool) -> bool:
    """Whether blanks gather in subjects' last rows or, if `anywhere`, spare only their first."""
    is_last = np.append(panel.positions[1:] == 0, True)
    if (
        not (finished := is_last & (panel.visits.due == 0)).any()
        or blank[finished].mean() > tuning.BLANK_BY_DESIGN
    ):
        return False
    totals = panel.spread(panel.subject_sums(1.0 * ~blank))
    shares = np.bincount(panel.visits.number, blank) / np.bincount(panel.visits.number).clip(1)
    counted = (totals > 0) & (shares[panel.visits.number] <= tuning.BLANK_BY_DESIGN)
    closing = panel.sum_before(1 * ~blank) == totals
    comparisons = [(is_last, ~is_last & ~closing), (is_last & ~finished, ~is_last & ~closing)]
    if anywhere:
        comparisons.append((panel.positions > 0, panel.positions == 0))
    return any(
        _is_more_often(blank[rows & counted], blank[rest & counted]) for rows, rest in comparisons
    )


def _is_more_often(blank: Array, elsewhere: Array) -> bool:
    usual = (elsewhere.sum() + 0.5) / (len(elsewhere) + 1)
    count, size = blank.sum(), len(blank)
    return (
        count > tuning.TIMES_AS_OFTEN * usual * size
        and binom.sf(count - 1, size, usual) < tuning.BLANK_PVALUE
    )
