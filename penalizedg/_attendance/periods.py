"""Cut spells of follow-up into periods, each with its time at risk and its event.

A row is one period of one subject, under the spell that was in force at its start. If the treatment
changes within a period, the row ends there, and the rest of the period joins the next row. So the
wait is not credited to the treatment, and no treated time counts as untreated.
"""

from typing import NamedTuple

import numpy as np

from .._study import tuning
from .._utils.checks import Array, quoted
from .._utils.limits import MAX_PERIOD_ROWS, MAX_PERIODS

_ROUNDING = 1e-9  # of a period: 0.1 + 0.2 must end the period that ends at 0.3
_INSTANT = 1e-3  # of a period: the time at risk of a spell that ends as it starts


class Spells(NamedTuple):
    """By subject and time: the frame's `rows`, each one's subject as a number, and its times.

    `changes` marks those whose treatment is not the spell before's.
    """

    rows: Array
    subjects: Array
    start: Array
    stop: Array
    changes: Array


class Cut(NamedTuple):
    """For each new row: the frame's row that it `repeats`, its period's `number`, and so on.

    `ends` has the frame's row whose spell ended last in it, or -1. `elapsed` is the time halfway to
    the period's end, which unlike the time `at_risk` says nothing of the event.
    """

    repeats: Array
    ends: Array
    number: Array
    at_risk: Array
    elapsed: Array


def usual_width(span: float, n_events: float, is_whole: bool, usual_wait: float) -> float:
    """The narrowest round width that gives no more periods than the events can fill.

    But a treatment that changes after a `usual_wait` needs several periods before that, or the
    treated time would have no untreated time to be compared with.
    """
    most = np.clip(n_events / tuning.EVENTS_PER_PERIOD, *tuning.N_PERIODS)
    most = np.clip(tuning.PERIODS_IN_WAIT * span / usual_wait, most, tuning.MOST_PERIODS_FOR_WAITS)
    scale = 10.0 ** np.floor(np.log10(span / most))
    widths = [
        each * scale
        for each in (1, 2, 2.5, 5, 10)
        if span / (each * scale) <= most * (1 + _ROUNDING)
    ]
    if is_whole:  # narrower periods would be empty, and others would hold unequal numbers of times
        widths = [each for each in widths if each % 1 == 0] or [1.0]
    return float(f"{widths[0]:.12g}")


def check_spells(spells: Spells, labels: Array) -> None:
    """`labels` are those of the frame's rows."""
    rows, subjects, start, stop, _ = spells
    if (is_reversed := stop < start).any():
        raise ValueError(
            f"Follow-up stops before it starts in {is_reversed.sum():,} row(s), such as "
            f"{quoted(labels[rows[is_reversed]], 3)}. Correct those times, or leave the rows out."
        )
    slack = _ROUNDING * np.abs(stop[:-1])
    if (overlaps := (subjects[1:] == subjects[:-1]) & (start[1:] < stop[:-1] - slack)).any():
        raise ValueError(
            f"{overlaps.sum():,} row(s), such as {quoted(labels[rows[1:][overlaps]], 3)}, start "
            "before the same subject's last spell stops. Give each spell its own start, as in "
            "Surv(start, stop, status), or leave groups= out if each row is a subject."
        )


def _check_size(n_periods: float, n_rows: float, width: float) -> None:
    if n_periods > MAX_PERIODS or n_rows > MAX_PERIOD_ROWS:
        raise ValueError(
            f"period={width:g} would make {n_rows:,.0f} rows in {n_periods:,.0f} periods, and the "
            f"limits are {MAX_PERIOD_ROWS:,} and {MAX_PERIODS:,}. Pass a wider period."
        )


def cut(spells: Spells, width: float, origin: float) -> Cut:
    start, stop = (spells.start - origin) / width, (spells.stop - origin) / width
    last = (np.ceil(stop - _ROUNDING) - 1).clip(0)
    first = np.minimum(np.floor(start + _ROUNDING), last)
    _check_size(last.max(initial=0) + 1, np.sum(last - first + 1), width)

    # A piece is the part of one spell that lies in one period.
    counts = (last - first + 1).astype(int)
    spell = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(spell)) - np.repeat(np.cumsum(counts) - counts, counts)
    period, subject = first[spell].astype(int) + within, spells.subjects[spell]
    low, high = np.maximum(start[spell], period), np.minimum(stop[spell], period + 1)
    opens = (np.diff(period, prepend=-1) != 0) | (np.diff(subject, prepend=-1) != 0)
    changed = np.cumsum(spells.changes[spell] & (within == 0) & ~opens)
    is_carried = changed > np.maximum.accumulate(changed * opens)
    number = period + is_carried

    begins = (np.diff(number, prepend=-1) != 0) | (np.diff(subject, prepend=-1) != 0)
    row, firsts = np.cumsum(begins) - 1, np.flatnonzero(begins)
    # What was known at the period's start; or before it, if the subject's follow-up ended by then.
    repeats, ends = spells.rows[spell[firsts]], np.full(len(firsts), -1)
    repeats[row[opens]] = spells.rows[spell[opens]]
    is_end = within == counts[spell] - 1
    np.maximum.at(ends, row[is_end], spell[is_end])
    return Cut(
        repeats,
        np.where(ends < 0, -1, spells.rows[ends]),
        number[firsts],
        at_risk=width * np.bincount(row, high - low, len(firsts)).clip(_INSTANT),
        elapsed=origin + width * (low[firsts] + number[firsts] + 1) / 2,
    )
