"""From the ledger of all rows to the study's visits: their numbers, and what each one holds."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._data.design import Design
from .._data.panel import Panel, join_panels
from .._snmm.treatment import with_reference
from .._study import tuning
from .._study.outcome import EndingEvent, Final, Outcome, Repeated
from .._study.pattern import DoseStartsOnce, Pattern, pattern_of
from .._study.timeline import (
    COMPLETE,
    ENROLLED,
    FROM_START,
    INCOMPLETE,
    MEASURED,
    MISSED,
    UNPLANNED,
    Visits,
)
from .._utils.checks import Array, known
from .._utils.partitions import Partitions
from .ledger import Ledger
from .schedule import read_schedule, visits_due


class Followed(NamedTuple):
    """The `ledgers` have one row for each visit that took place, or for a subject who had none.

    `blanks_are_visits` says that a visit whose outcome was missed still took place.
    """

    ledgers: Partitions[Ledger]
    outcome: Outcome
    pattern: Pattern
    clock: str
    opening: int
    blanks_are_visits: bool


def last_number(panels: Partitions[Panel] | Partitions[Ledger]) -> int:
    return max(panels.gather(_last_of))


def _last_of(panel: Panel) -> int:
    return int(panel.visits.number.max(initial=0))


def _on_record(ledger: Ledger) -> Ledger:
    """A subject's first row, and those that show a visit up to the last that is of any use.

    A wholly blank row after the first is thus the same as none.
    """
    has_begun = ledger.latest(ledger.is_counted) >= 0
    is_first = ledger.is_counted & (ledger.sum_before(1 * ledger.is_counted) == 0)
    goes_on = ledger.up_to_last(ledger.has_outcome | ledger.is_complete)
    return ledger.take_rows(is_first | (has_begun & ledger.is_recorded & goes_on))


def _common_times(ledger: Ledger) -> tuple[float, ...] | None:
    """Every subject's times, if they are the same and no row lies between them."""
    if not ledger.n_rows:
        return ()
    if np.ptp(ledger.sizes):
        return None
    times, turns = (each.reshape(-1, ledger.sizes[0]) for each in (ledger.time, ledger.turns))
    is_alike = np.all(times == times[0]) and np.all(np.diff(turns) == 1)
    return tuple(times[0]) if is_alike else None


def _is_balanced(ledgers: Partitions[Ledger]) -> bool:
    """Then there is no schedule to find, and the times of large data need not be gathered."""
    times = set(ledgers.gather(_common_times)) - {()}
    return len(times) == 1 and None not in times


def _times_only(ledger: Ledger) -> Panel:
    """The turns ride along as `source_rows`."""
    nothing, time = np.empty((0, ledger.n_rows)), ledger.time
    return Panel(
        nothing,
        time,
        nothing,
        time,
        time,
        ledger.starts,
        ledger.sizes,
        ledger.turns,
        timeline=ledger.timeline,
    )


def _split(values: Array, pieces: list[Panel]) -> Partitions[Array]:
    return Partitions(np.split(values, np.cumsum([piece.n_rows for piece in pieces])[:-1]))


def _in_order(ledger: Ledger) -> Ledger:
    return _with_numbers(ledger, ledger.positions, ledger.positions)


def _by_period(ledger: Ledger) -> Ledger:
    number = ledger.time.astype(int) - 1
    return _with_numbers(ledger, number, number)


def _with_numbers(ledger: Ledger, slots: Array, number: Array) -> Ledger:
    """From here on, the `turns` are the places in the schedule."""
    return replace(ledger, turns=slots, timeline=Visits.numbered(number, 0 * number))


def _numbered(ledgers: Partitions[Ledger], is_calendar: bool) -> tuple[Partitions[Ledger], str]:
    if _is_balanced(ledgers):
        return ledgers.map(_in_order), FROM_START
    pieces = ledgers.gather(_times_only)
    whole = join_panels(pieces)
    slots, number, clock, _ = read_schedule(whole, whole.source_rows, is_calendar)
    return ledgers.map(_with_numbers, _split(slots, pieces), _split(number, pieces)), clock


def _tallies(ledger: Ledger, size: int) -> tuple[Array, Any]:
    """Each visit's rows, outcomes and complete rows, and the outcomes after a subject's first."""
    is_seen = ledger.has_outcome | ledger.is_complete
    marks = (is_seen, ledger.has_outcome, ledger.is_complete)
    counts = np.array([np.bincount(ledger.visits.number, rows, size) for rows in marks])
    return counts, np.count_nonzero(
        ledger.has_outcome & (ledger.sum_before(1 * ledger.has_outcome) > 0)
    )


def _with_states(ledger: Ledger, is_planned: Array, only_at_the_end: bool) -> Ledger:
    """Whether each outcome was measured, unplanned or missed, in the rows that show a visit."""
    number = ledger.visits.number
    is_due = is_planned[number] & (ledger.is_last | (not only_at_the_end))
    measured = np.where(ledger.has_outcome, MEASURED, np.where(is_due, MISSED, UNPLANNED))
    # After the last visit that has outcomes there is nothing for a course to run to.
    is_seen = ledger.has_outcome | (ledger.is_complete & (number <= np.flatnonzero(is_planned)[-1]))
    is_enrolled = (ledger.positions == 0) & ~ledger.in_any(is_seen)
    return replace(ledger, measured=measured.astype(np.int8)).take_rows(is_seen | is_enrolled)


def _n_missed(ledger: Ledger) -> int:
    return int(np.count_nonzero((known(ledger.measured) == MISSED) & ledger.is_complete))


def _returns(ledger: Ledger) -> Array:
    """After a missed outcome and after a measured one: the next visits, and those with one."""
    measured, is_followed = known(ledger.measured), ledger.reaches_next()
    after = np.array([measured == MISSED, measured == MEASURED]) & is_followed
    following = np.roll(measured, -1)
    return 1.0 * after @ np.array([following != UNPLANNED, following == MEASURED]).T


def _change_moments(ledger: Ledger, complete: Panel, size: int) -> Array:
    """Over the rows whose outcome was missed, those of the changes since the row before."""
    follows = (ledger.positions > 0) & ledger.is_complete & np.roll(ledger.is_complete, 1)
    rows = np.flatnonzero(follows & ledger.in_any(ledger.has_outcome) & (ledger.measured == MISSED))
    rows = rows[np.roll(ledger.reaches_next(), 1)[rows]]
    now, before = ledger.places[rows], ledger.places[rows - 1]
    changes = np.vstack([v[:, now] - v[:, before] for v in (complete.columns, complete.treatment)])
    number = ledger.visits.number[rows]
    return np.array([[np.bincount(number, v**power, size) for v in changes] for power in range(3)])


def _blanks_are_visits(ledgers: Partitions[Ledger], complete: Partitions[Panel]) -> bool:
    """Whether rows without an outcome are visits that took place, and not padding.

    Padding repeats what was known, or changes as everyone's does, and mostly runs to the end.
    """
    if not ledgers.total(_n_missed):
        return False
    (blank, back), (seen, again) = ledgers.total(_returns)
    if back * seen <= tuning.COMES_BACK * again * blank:
        return False
    count, total, squares = ledgers.total(_change_moments, complete, last_number(ledgers) + 1)
    return bool(np.any(squares - total**2 / count.clip(1) > 1e-9 * (1 + squares)))


def _attended(ledger: Ledger, blanks_are_visits: bool, design: Design, is_event: bool) -> Ledger:
    """Leave out the rows after a subject has gone, and mark what the others are."""
    measured, is_first = known(ledger.measured), ledger.positions == 0
    is_gone = np.zeros(ledger.n_rows, dtype=bool)
    if not blanks_are_visits:  # from the first outcome that is missed for good, rows are padding
        is_gone = ledger.latest((measured == MISSED) & ~ledger.up_to_last(ledger.has_outcome)) >= 0
    is_enrolled = is_first & (is_gone | ~(ledger.has_outcome | ledger.is_complete))
    kind = np.select([is_enrolled, ledger.is_complete], [ENROLLED, COMPLETE], INCOMPLETE)
    ledger = replace(ledger, timeline=ledger.visits._replace(kind=kind.astype(np.int8)))
    ledger = ledger.take_rows(is_first | ~is_gone)
    failed = np.isclose(design.raw_outcome(ledger.outcome), 1) & is_event
    timeline = ledger.visits._replace(died=ledger.dies & ledger.is_last, failed=failed)
    return replace(ledger, timeline=timeline)


def departures_from(panel: Panel, is_dose: bool) -> Array:
    """How often the treatment changes from each arm, and how often it could. A dose is one arm."""
    arms = np.ones((1, panel.n_rows)) if is_dose else with_reference(panel.treatment)
    followed = (arms * ~panel.is_last)[:, :-1]
    return np.array([followed @ np.diff(panel.treatment).any(axis=0), followed.sum(axis=1)])


def _changes(ledger: Ledger, is_dose: bool, opening: int) -> tuple[Array, Array]:
    """The `departures_from` each arm, and those from none and from any treatment."""
    is_known = ~np.isnan(ledger.treatment).any(axis=0) & (ledger.visits.number >= opening)
    rows = ledger.take_rows(is_known)
    any_or_none = replace(rows, treatment=np.array([rows.treatment.any(axis=0)], float))
    return departures_from(rows, is_dose), departures_from(any_or_none, False)


def _outcome_changes(ledger: Ledger) -> int:
    rows = ledger.take_rows(ledger.has_outcome)
    return int(np.count_nonzero((np.diff(rows.outcome) != 0) & ~rows.is_last[:-1]))


def _outcome(name: str, ledgers: Partitions[Ledger], is_event: bool, n_repeats: int) -> Outcome:
    if is_event:
        return EndingEvent(name)
    if not n_repeats:
        return Final(name)
    return Repeated(name) if ledgers.total(_outcome_changes) else Final(name, is_copied=True)


def arms_of(ledger: Ledger) -> Array:
    """For each row, the arm of a subject who keeps one; -1 if no row shows it."""
    arms = np.nan_to_num(np.arange(1, len(ledger.treatment) + 1) @ ledger.treatment, nan=-1)
    arms = arms.round().astype(int)
    latest = ledger.spread(ledger.latest(arms >= 0)[ledger.is_last])
    return np.where(latest < 0, -1, arms[latest])


def _arm_ends(ledger: Ledger) -> Array:
    """Each arm's last visit, and then that of those who have none."""
    ends = np.zeros(2 + len(ledger.treatment), dtype=int)
    np.maximum.at(ends, arms_of(ledger), ledger.visits.number)
    return ends


def _due_in_arm(ledger: Ledger, ends: Array) -> Ledger:
    left = ends[arms_of(ledger)] - ledger.visits.number
    return _with_due(ledger, np.minimum(ledger.visits.due, left))


def _with_due(ledger: Ledger, due: Array) -> Ledger:
    return replace(ledger, timeline=ledger.visits._replace(due=due.astype(np.int32)))


def _due_until(ledger: Ledger, last: int) -> Ledger:
    return _with_due(ledger, last - ledger.visits.number)


def _with_visits_due(ledgers: Partitions[Ledger], by_arm: bool) -> Partitions[Ledger]:
    if _is_balanced(ledgers):
        return ledgers.map(_due_until, last_number(ledgers))
    pieces = ledgers.gather(_times_only)
    whole = join_panels(pieces)
    due = visits_due(whole, whole.source_rows, whole.visits.number)
    ledgers = ledgers.map(_with_due, _split(due, pieces))
    if not by_arm:
        return ledgers
    ends = np.max(ledgers.gather(_arm_ends), axis=0)  # an arm may have a shorter schedule
    return ledgers.map(_due_in_arm, np.append(ends[:-1], ends.max()))


def follow(
    ledgers: Partitions[Ledger],
    complete: Partitions[Panel],
    design: Design,
    *,
    is_event: bool,
    is_calendar: bool,
    fewest_starts: int,
    in_periods: bool,
) -> Followed:
    """`complete` has the rows that the ledgers' `places` refer to, under `design`.

    If the rows are `in_periods`, their times are the periods' numbers from 1.
    """
    ledgers = ledgers.map(_on_record).persist()
    if in_periods:
        ledgers, clock = ledgers.map(_by_period), FROM_START
    else:
        ledgers, clock = _numbered(ledgers, is_calendar)
    (rows, outcomes, usable), n_repeats = ledgers.total(_tallies, last_number(ledgers) + 1)
    shares = usable / rows.clip(1)
    opening = 0 if in_periods else int(np.argmax(shares >= tuning.USABLE * shares.max()))
    is_planned = outcomes > tuning.BY_DESIGN * rows
    is_planned = is_planned if is_planned.any() else outcomes > 0
    only_at_the_end = not n_repeats and not ledgers.total(_n_early_outcomes)
    ledgers = ledgers.map(_with_states, is_planned, only_at_the_end).persist()
    blanks_are_visits = _blanks_are_visits(ledgers, complete)
    ledgers = ledgers.map(_attended, blanks_are_visits, design, is_event).persist()

    is_dose = design.treatment.kind == "dose"
    (changes, chances), ((starts, stops), (at_zero, _)) = ledgers.total(_changes, is_dose, opening)
    pattern = pattern_of(design.treatment.name, changes, chances, fewest_starts)
    if is_dose and starts >= fewest_starts and not stops and at_zero - starts >= tuning.SOME_STARTS:
        pattern = DoseStartsOnce(design.treatment.name)
    outcome = _outcome(design.outcome.name, ledgers, is_event, n_repeats)
    if in_periods:
        ledgers = ledgers.map(_due_until, last_number(ledgers)).persist()
    else:
        ledgers = _with_visits_due(ledgers, pattern.is_kept and not is_dose).persist()
    return Followed(ledgers, outcome, pattern, clock, opening, blanks_are_visits)


def _n_early_outcomes(ledger: Ledger) -> int:
    return int(np.count_nonzero(ledger.has_outcome & ~ledger.is_last))
