"""Which visits were due, as far as the times of the attended ones tell."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.lags import within_gap
from .._data.panel import Panel, join_panels
from .._utils.checks import Array, known
from .._utils.partitions import Partitions

_RARE = 0.25  # of the usual attendance: a time with less is an extra visit of a few, and not due
_NEAR = 1 / 3  # of a step. Two thirds of random gaps are this near a whole number of steps,
_MOST = 0.9  # so a schedule must account for clearly more than that
_UNBROKEN = 0.25  # with fewer gaps of one step, the steps are only the clock's unit, such as days
_LONG = 1.75  # times the usual gap: nearer two gaps than lateness would bring it
_SOME = 0.02  # of the gaps: fewer long ones cannot move an average
_MANY = 0.05  # of the subjects: enough to show that the study closed at its latest time
_ROUNDING = 1e-6  # 0.3 - 0.2 must be the same time as 0.1


class Schedule(NamedTuple):
    """For each attended visit: its `number` among its subject's due visits, from 0, how many were
    `missed` before the subject's next one, and how many more were `due`.

    `has_unexplained_gaps` says that the times follow no schedule, and some gaps are long.
    """

    number: Array
    missed: Array
    due: Array
    has_unexplained_gaps: bool = False


def read_schedule(panel: Panel, time_left: Array | None) -> Schedule:
    """`time_left` runs from each visit to the end of follow-up; by default, the latest time."""
    followed = ~panel.is_last
    gaps = np.diff(panel.time, append=np.nan)
    told = _slots(panel, gaps, followed) if followed.any() else None
    slots = panel.positions if told is None else told
    missed = _missed(slots, followed)
    number = panel.positions + sum_before(panel, missed)
    steps = _usual_gaps(slots, gaps, followed & (missed == 0))

    to_come, step = (_last_number(panel, number) - number).clip(0), steps[slots]
    left = panel.time.max() - panel.time if time_left is None else time_left
    share, gain = _room_needed((left / step)[to_come > 0], followed[to_come > 0])
    needed = share * step
    if time_left is None and gain <= _MANY * len(panel.sizes):
        needed = np.minimum(step, np.median(steps[slots[followed]]) if followed.any() else 1) / 2
    clock = np.append(0, np.cumsum(steps))
    reach = clock[slots] + left + step * (1 + _ROUNDING) - needed
    due = np.minimum(np.searchsorted(clock, reach, "right") - 1 - slots, to_come).clip(0)
    long_gaps = np.sum(followed & (gaps > _LONG * step))
    return Schedule(number, missed, due, bool(told is None and long_gaps > _SOME * followed.sum()))


def sum_before(panel: Panel, values: Array) -> Array:
    """The sum over each row's earlier rows of the same subject."""
    earlier = np.cumsum(values, axis=-1) - values
    return earlier - panel.spread(earlier[..., panel.starts[:-1]])


def _times_only(panel: Panel) -> Panel:
    nothing, time = np.empty((0, panel.n_rows)), panel.time
    return Panel(nothing, time, nothing, time, time, panel.starts, panel.sizes, panel.source_rows)


def with_schedule(panel: Panel, schedule: Schedule) -> Panel:
    return replace(panel, schedule=np.array(schedule[:3]))


def _with_schedule(pair: tuple[Panel, Array]) -> Panel:
    return replace(pair[0], schedule=pair[1])


def scheduled(panels: Partitions[Panel]) -> Partitions[Panel]:
    """The panels with the one schedule that all of their times show."""
    pieces = panels.gather(_times_only)
    whole = np.array(read_schedule(join_panels(pieces), None)[:3])
    parts = np.split(whole, np.cumsum([piece.n_rows for piece in pieces])[:-1], axis=1)
    return panels.pair(Partitions(parts)).map(_with_schedule).persist()


def schedule_of(panel: Panel) -> Schedule:
    return Schedule(*known(panel.schedule))


def _last_of(panel: Panel) -> int:
    return int(schedule_of(panel).number.max(initial=0))


def last_number(panels: Partitions[Panel]) -> int:
    return max(panels.gather(_last_of))


def _missed(slots: Array, followed: Array) -> Array:
    return followed * (np.diff(slots, append=0) - 1).clip(0)


def _slots(panel: Panel, gaps: Array, followed: Array) -> Array | None:
    """Each visit's place in a schedule that subjects share, if there is one.

    It may run by the calendar, from each subject's first visit, or in roughly equal steps.
    """
    elapsed = panel.time - panel.spread(panel.time[panel.starts[:-1]])
    tick = _ROUNDING * np.median(gaps[followed])
    clocks = (np.round(clock / tick) for clock in (panel.time - panel.time.min(), elapsed))
    found = [s for clock in clocks if (s := _shared_times(panel, clock, followed)) is not None]
    if found:
        return min(found, key=lambda slots: _missed(slots, followed).sum())
    seen = gaps[followed]
    # The shortest usual gap is one step; the longer ones then give its length more exactly.
    step = np.median(seen[seen < _LONG * np.quantile(seen, 1 - _MOST)])
    step = seen.sum() / np.round(seen / step).sum()
    counts = np.round(np.where(followed, gaps, 0) / step)
    if np.mean(np.abs(seen / step - counts[followed]) < _NEAR) < _MOST:
        return None
    if (slots := _shared_times(panel, sum_before(panel, counts), followed)) is None:
        return None
    # Rounding makes a very late visit look missed. Real misses mostly add a whole step or more.
    is_long = _missed(slots, followed) > 0
    excess = (gaps - _usual_gaps(slots, gaps, followed & ~is_long)[slots])[is_long]
    return slots if len(excess) and np.median(excess) > (_LONG - 1) * step else panel.positions


def _shared_times(panel: Panel, clock: Array, followed: Array) -> Array | None:
    """Each visit's nearest among the times at which those in the study are usually seen."""
    times, which, seen = np.unique(clock, return_inverse=True, return_counts=True)
    entering, leaving = (
        np.bincount(which[rows], minlength=len(times)) for rows in (panel.starts[:-1], ~followed)
    )
    attendance = seen / (np.cumsum(entering - leaving) + leaving)
    is_due = attendance >= _RARE * np.median(attendance[which])
    due = times[is_due]
    slots = np.searchsorted((due[1:] + due[:-1]) / 2, clock)
    # Two close times that nobody attends both of are one visit, which some make early or late.
    is_bridged = np.isin(np.arange(len(due) - 1), slots[followed & (np.diff(slots, append=0) == 1)])
    if np.any(~is_bridged & (np.diff(due) < _NEAR * np.median(np.diff(clock)[followed[:-1]]))):
        return None
    runs = np.bincount(_missed(slots, followed)[followed])
    is_usual = runs.argmax() == 0 and runs[0] >= _UNBROKEN * runs.sum()
    return slots if is_usual and is_due[which].mean() >= _MOST else None


def _usual_gaps(slots: Array, gaps: Array, unbroken: Array) -> Array:
    """The time from each place in the schedule to the next: one value, where they are alike."""
    overall = np.median(gaps[unbroken]) if unbroken.any() else 1.0
    medians = pd.Series(gaps[unbroken]).groupby(slots[unbroken]).median()
    steps = medians.reindex(range(slots.max() + 1)).ffill().fillna(overall).to_numpy()
    return np.where(np.abs(steps / overall - 1) < _NEAR / 2, overall, steps)


def _room_needed(room: Array, followed: Array) -> tuple[float, float]:
    """How much of a gap must be left for another visit to be due: from a half to a whole one.

    If the end is when the last visit was due, that visit may come early or late, and half a gap
    tells it from the one before. If the study closed then, a visit needed its whole gap. The cut
    is the one that best separates the visits that were followed by another from the rest. Also
    returns how many more visits it places rightly than a half does.
    """
    doubtful = (room >= 0.5 - _ROUNDING) & (room < 1 - _ROUNDING)
    values, which = np.unique(room[doubtful], return_inverse=True)
    gains = np.cumsum(np.bincount(which, np.where(followed[doubtful], -1, 1)))
    if gains.max(initial=0) <= 0:
        return 0.5, 0
    return float(np.append(values, 1)[gains.argmax() + 1]), gains.max()


def _last_number(panel: Panel, number: Array) -> int:
    """The study's last visit, leaving out numbers that only a few reach by coming late."""
    reached = np.cumsum(np.bincount(number[panel.starts[1:] - 1])[::-1])[::-1]
    later = range(panel.positions.max() + 1, len(reached))
    return next((k - 1 for k in later if reached[k] < _RARE * reached[k - 1]), len(reached) - 1)


def reaches_next(panel: Panel, max_gap: float | None, by_schedule: bool) -> Array:
    """Whether the next row is the same subject's next visit."""
    reaches = ~panel.is_last
    if panel.visits is not None:
        reaches[:-1] &= np.diff(panel.visits) == 1
    if max_gap is not None:
        reaches[:-1] &= within_gap(np.diff(panel.time), max_gap)
    return reaches & (schedule_of(panel).missed == 0) if by_schedule else reaches
