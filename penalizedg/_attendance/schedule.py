"""Which visit each row is, and how many more were due, as far as the times tell.

These functions read a panel's times alone, and it must hold every subject.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.panel import Panel
from .._study import tuning
from .._study.timeline import FROM_ENTRY, FROM_START, IN_ORDER
from .._utils.checks import Array

_ROUNDING = 1e-6  # 0.3 - 0.2 must be the same time as 0.1


class Schedule(NamedTuple):
    """Each row's place in the schedule, its visit's `number`, and the `clock` that numbers them.

    The two differ for a subject who entered later than others on a calendar.
    `has_unexplained_gaps` says that the times follow no schedule, and some gaps are long.
    """

    slots: Array
    number: Array
    clock: str
    has_unexplained_gaps: bool = False


def read_schedule(panel: Panel, turns: Array, is_calendar: bool) -> Schedule:
    """`turns` rise by 1 from a row to its subject's next, among these and any that were left out.

    They number the visits if the times show no schedule. `is_calendar` says that times are dates.
    """
    followed, gaps = ~panel.is_last, np.diff(panel.time, append=np.nan)
    in_order = turns - panel.at_first(turns)
    if not followed.any():
        return Schedule(in_order, in_order, IN_ORDER)
    is_calendar |= bool(panel.time.min() >= tuning.FIRST_YEAR)
    slots = _slots(panel, gaps, followed, is_calendar)
    if slots is None:
        steps = _usual_gaps(in_order, gaps, followed & (_missed(in_order, followed) == 0))
        long_gaps = np.sum(followed & (gaps > tuning.LONG_GAP * steps[in_order]))
        has_long_gaps = bool(long_gaps > tuning.SOME_LONG_GAPS * followed.sum())
        return Schedule(in_order, in_order, IN_ORDER, has_long_gaps)
    entries = panel.at_first(slots)
    if entries.any() and (is_calendar or not _all_began_together(panel, slots)):
        return Schedule(slots, slots - entries, FROM_ENTRY)
    is_shared = np.ptp(panel.time[slots == 0]) < tuning.NEAR_A_STEP * 2 * np.median(gaps[followed])
    return Schedule(slots, slots, FROM_START if is_shared else FROM_ENTRY)


def _all_began_together(panel: Panel, slots: Array) -> bool:
    """Whether those first seen later had missed the first visit, and did not enter later."""
    firsts, lasts = slots[panel.starts[:-1]], slots[panel.starts[1:] - 1]
    attendance = panel.n_rows / np.sum(lasts - firsts + 1)
    if np.mean(firsts[lasts == lasts.max()] == 0) < tuning.SINCE_THE_START * attendance:
        # A few finishers cannot outweigh a study that nearly all began at once.
        return bool(np.mean(firsts > 0) <= tuning.FEW_LATE)
    late = firsts[firsts > 0]
    is_wave = np.mean(late == 1) < tuning.BY_THE_SECOND * attendance
    return bool(len(late) <= tuning.FEW_LATE * len(firsts) or not is_wave)


def visits_due(panel: Panel, slots: Array, number: Array, time_left: Array | None = None) -> Array:
    """`time_left` runs from each visit to the end of follow-up; by default, the latest time."""
    followed, gaps = ~panel.is_last, np.diff(panel.time, append=np.nan)
    steps = _usual_gaps(slots, gaps, followed & (np.diff(slots, append=0) == 1))
    to_come, step = (_last_number(panel, number) - number).clip(0), steps[slots]
    left = panel.time.max() - panel.time if time_left is None else time_left
    share, gain = _room_needed((left / step)[to_come > 0], followed[to_come > 0])
    needed = share * step
    if time_left is None and gain <= tuning.SHOWS_CLOSING * len(panel.sizes):
        needed = np.minimum(step, np.median(step[followed]) if followed.any() else 1) / 2
    clock = np.append(0, np.cumsum(steps))
    reach = clock[slots] + left + step * (1 + _ROUNDING) - needed
    return np.minimum(np.searchsorted(clock, reach, "right") - 1 - slots, to_come).clip(0)


def _missed(slots: Array, followed: Array) -> Array:
    return followed * (np.diff(slots, append=0) - 1).clip(0)


def _slots(panel: Panel, gaps: Array, followed: Array, is_calendar: bool) -> Array | None:
    """Each visit's place in a schedule that subjects share, if there is one.

    It may run by common times, from each subject's first visit, by windows around common times, or
    in roughly equal steps. Of two readings, the one that leaves fewer visits out of place wins.
    """
    seen = gaps[followed]
    tick = _ROUNDING * np.median(seen)
    clocks = (panel.time - panel.time.min(), panel.time - panel.at_first(panel.time))
    readings = [_shared_times(panel, np.round(clock / tick), followed) for clock in clocks]
    if all(each is None for each in readings):
        # The shortest usual gap is one step.
        step = np.median(seen[seen < tuning.LONG_GAP * np.quantile(seen, 1 - tuning.ON_SCHEDULE)])
        readings = [_by_steps(panel, gaps, followed, step)]
        if not is_calendar and (windows := _windows(panel.time, step)) is not None:
            readings.insert(0, _shared_times(panel, windows, followed))
    found = (each for each in readings if each is not None)
    return min(found, key=lambda slots: _n_irregular(slots, followed), default=None)


def _by_steps(panel: Panel, gaps: Array, followed: Array, step: float) -> Array | None:
    seen = gaps[followed]
    step = seen.sum() / np.round(seen / step).sum()  # the longer gaps give its length more exactly
    counts = np.round(np.where(followed, gaps, 0) / step)
    if np.mean(np.abs(seen / step - counts[followed]) < tuning.NEAR_A_STEP) < tuning.ON_SCHEDULE:
        return None
    if (slots := _shared_times(panel, panel.sum_before(counts), followed)) is None:
        return None
    # Rounding makes a very late visit look missed. Real misses mostly add a whole step or more.
    is_long = _missed(slots, followed) > 0
    excess = (gaps - _usual_gaps(slots, gaps, followed & ~is_long)[slots])[is_long]
    if len(excess) and np.median(excess) > (tuning.LONG_GAP - 1) * step:
        return slots
    return panel.positions


def _n_irregular(slots: Array, followed: Array) -> int:
    """The visits that these places take to be missed, or to be extra."""
    return int(np.abs(np.diff(slots, append=0) - 1)[followed].sum())


def _windows(time: Array, step: float) -> Array | None:
    """The start of each time's window, if they fall in narrow ones such as days 25 to 31."""
    times, which = _distinct(time)
    opens = np.append(True, np.diff(times) > tuning.NEAR_A_STEP * step)
    starts = times[opens][np.cumsum(opens) - 1]
    return starts[which] if np.max(times - starts) < 2 * tuning.NEAR_A_STEP * step else None


def _distinct(values: Array) -> tuple[Array, Array]:
    """The sorted values, and each row's among them. Hashing is far faster than sorting all."""
    which, distinct = pd.factorize(values, sort=True)
    return distinct, which


def _shared_times(panel: Panel, clock: Array, followed: Array) -> Array | None:
    """Each visit's nearest among the times at which those in the study are usually seen."""
    times, which = _distinct(clock)
    seen = np.bincount(which)
    entering, leaving = (
        np.bincount(which[rows], minlength=len(times)) for rows in (panel.starts[:-1], ~followed)
    )
    attendance = seen / (np.cumsum(entering - leaving) + leaving)
    is_due = attendance >= tuning.RARE_VISIT * np.median(attendance[which])
    due = times[is_due]
    slots = np.searchsorted((due[1:] + due[:-1]) / 2, times)[which]
    # Two close times that nobody attends both of are one visit, which some make early or late.
    is_bridged = np.bincount(slots, followed & (np.diff(slots, append=0) == 1), len(due))[:-1] > 0
    is_close = np.diff(due) < tuning.NEAR_A_STEP * np.median(np.diff(clock)[followed[:-1]])
    if np.any(~is_bridged & is_close):
        return None
    runs = np.bincount(_missed(slots, followed)[followed])
    is_usual = runs.argmax() == 0 and runs[0] >= tuning.UNBROKEN * runs.sum()
    return slots if is_usual and is_due[which].mean() >= tuning.ON_SCHEDULE else None


def _usual_gaps(slots: Array, gaps: Array, unbroken: Array) -> Array:
    """The time from each place in the schedule to the next: one value, where they are alike."""
    overall = np.median(gaps[unbroken]) if unbroken.any() else 1.0
    medians = pd.Series(gaps[unbroken]).groupby(slots[unbroken]).median()
    steps = medians.reindex(range(slots.max() + 1)).ffill().fillna(overall).to_numpy()
    return np.where(np.abs(steps / overall - 1) < tuning.NEAR_A_STEP / 2, overall, steps)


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
    for k in later:
        if reached[k] < tuning.RARE_VISIT * reached[k - 1]:
            return k - 1
    return len(reached) - 1
