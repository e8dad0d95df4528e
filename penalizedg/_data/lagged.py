"""Tell a lag by its values. No answer depends on what a column is called."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._utils.checks import Array
from .reading.cleaning import is_absent
from .reading.frames import find_column
from .reading.rows import visit_numbers
from .reading.times import as_times

_SKIPPED = 0.5  # a lag misses the row before only where a visit between them was taken out
_COMPARED = 2000  # rows, which tell a lag from any other column
_USUAL_LAGS = (1, 2, 3)  # any longer one shows itself by the visit at which its values begin

_ALIKE = 10  # first rows at one time, which then speak for themselves; dates seldom have so many
_SOME_KNOWN = 0.1  # of those; fewer are subjects who lost an earlier row by chance


class Order(NamedTuple):
    """A frame's `rows` by subject and time, and how many of its subject's come before each."""

    rows: Array
    positions: Array

    @classmethod
    def of(cls, frame: pd.DataFrame, groups: Any, time: Any) -> "Order":
        subjects = pd.factorize(find_column(frame, groups, "groups"))[0]
        times = None if time is None else find_column(frame, time, "time")
        rows = np.argsort(visit_numbers(subjects, times))
        return cls(rows, np.arange(len(rows)) - np.searchsorted(subjects[rows], subjects[rows]))

    def in_frame(self, values: Array) -> Array:
        """Values in this order, put back in the frame's."""
        result = np.empty_like(values)
        result[self.rows] = values
        return result


class Lag(NamedTuple):
    """The column at this `place` in the frame, so many `steps` earlier."""

    place: int
    steps: int


def first_usual(absent: Array, order: Order) -> int:
    """How many of a subject's rows come before the first that usually has a value."""
    shares = np.bincount(order.positions, absent[order.rows]) / np.bincount(order.positions)
    return int(np.argmax(shares <= 1 / 2))


def find_lag(frame: pd.DataFrame, column: pd.Series, order: Order) -> Lag | None:
    """What the column repeats, but for visits that were left out after it was made."""
    absent, found = is_absent(column), []
    for steps in {*_USUAL_LAGS, max(first_usual(absent, order), 1)}:
        later = np.flatnonzero((order.positions >= steps) & ~absent[order.rows])[:_COMPARED]
        rows, before = order.rows[later], order.rows[later - steps]
        codes, values = pd.factorize(column.take(rows).astype(object))
        unusual = len(rows) - np.bincount(codes).max(initial=0)
        for place, (name, other) in enumerate(frame.items()):
            with suppress(TypeError):  # a column of lists, or the like
                misses = _misses(other.take(before), codes, values)
                # It must do far better than the commonest value, and than the same visit.
                is_near = name != column.name and misses < _SKIPPED * unusual
                if is_near and misses < _SKIPPED * _misses(other.take(rows), codes, values):
                    found.append((misses / len(rows), is_absent(other).sum(), Lag(place, steps)))
    # The second lag is also the first lag of the first, which has more gaps than its source.
    return min(found)[2] if found else None


def _times_in_order(frame: pd.DataFrame, time: Any, order: Order) -> Array:
    """NaN where a row has none."""
    times = np.full(len(frame), np.nan)
    if time is not None:
        column = find_column(frame, time, "time")
        with suppress(ValueError):  # rows outside subset= may hold anything
            times[~is_absent(column)] = as_times(column[~is_absent(column)])
    return times[order.rows]


def hides_values(frame: pd.DataFrame, lag: Lag, absent: Array, order: Order, time: Any) -> Array:
    """In this `order`, the rows in which a gap in the lag stands for a value that was not recorded.

    It stands for none before a subject's first visit, or across a longer wait than any lag crosses.
    """
    is_known, has_earlier = ~absent[order.rows], order.positions >= lag.steps
    times = _times_in_order(frame, time, order)
    waits = times - np.roll(times, lag.steps)
    is_near = waits <= np.nanmax(np.append(waits[has_earlier & is_known], 0))
    lacks_source = np.roll(is_absent(frame.iloc[:, lag.place])[order.rows], lag.steps)
    # Visits that were taken out after the lag was made show by first rows that have a value.
    rows = pd.DataFrame({"position": order.positions, "time": times, "known": is_known})
    alike = rows.groupby(["position", "time"])["known"]
    usual = rows.groupby("position")["known"].transform("mean")
    had_earlier = np.where(
        alike.transform("size") >= _ALIKE,
        alike.transform("mean") > _SOME_KNOWN,
        usual >= is_known[has_earlier].mean() / 2,
    )
    return np.where(has_earlier, lacks_source | is_near, had_earlier)


def _misses(other: pd.Series, codes: Array, values: Any) -> int:
    return int(np.sum(pd.Index(values, object).get_indexer(other.astype(object)) != codes))
