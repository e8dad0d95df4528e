"""The panels of a study, with their timelines: the rows of the fit, and those of a whole course.

A course has a row for every visit that tells it something. One that is not complete borrows the
columns of another, and no blip is ever fitted to it or taken off it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.design import Design
from .._data.order import by_data
from .._data.panel import Panel
from .._study.timeline import ENROLLED, INCOMPLETE, MEASURED, MISSED, UNPLANNED, Visits
from .._utils.checks import Array, known
from .ledger import Ledger


class Wanted(NamedTuple):
    """Which rows a course keeps beside those of the fit, from the visit `opening` on."""

    opening: int
    unplanned: bool  # complete rows at which no outcome was planned
    missed: bool  # and those at which it was missed, before one that has it
    enrolled: bool  # likewise after the last, and for subjects who have none
    incomplete: bool  # rows that only show an outcome or an ending


def places_of(panel: Panel, source_rows: Array) -> Array:
    """Where the panel has each of these rows of the frame, or -1."""
    places = np.full(max(panel.source_rows.max(initial=0), source_rows.max(initial=0)) + 1, -1)
    places[panel.source_rows] = np.arange(panel.n_rows)
    return places[source_rows]


def _ending_last(panel: Panel, timeline: Visits, has_ended: Array) -> Visits:
    """Nothing is due after the last row of a subject whose ending came in a row that it lacks."""
    return timeline._replace(
        died=panel.is_last & np.where(timeline.failed, timeline.died, has_ended)
    )


def with_timeline(panel: Panel, ledger: Panel) -> Panel:
    """The rows of the fit, which are all in the ledger."""
    if np.array_equal(panel.source_rows, ledger.source_rows):
        return replace(panel, timeline=ledger.timeline)
    rows = places_of(ledger, panel.source_rows)
    has_ended = ledger.in_any(ledger.visits.ended)[rows]
    return replace(panel, timeline=_ending_last(panel, ledger.visits.take(rows), has_ended))


def _is_wanted(ledger: Ledger, wanted: Wanted) -> Array:
    visits, measured = ledger.visits, known(ledger.measured)
    is_open, is_enrolled = visits.number >= wanted.opening, visits.kind == ENROLLED
    rows = visits.is_complete & (measured == MEASURED)
    if wanted.unplanned:
        rows |= visits.is_complete & (measured == UNPLANNED)
    if wanted.missed:
        is_needed = ledger.up_to_last(ledger.has_outcome) | wanted.enrolled
        rows |= visits.is_complete & (measured == MISSED) & is_needed
    if wanted.enrolled:
        rows |= is_enrolled & ledger.is_complete
    if wanted.incomplete:
        rows |= is_open & ((visits.kind == INCOMPLETE) | (is_enrolled & visits.died))
    return rows


def n_wanted(ledger: Ledger, wanted: Wanted) -> int:
    return int(np.count_nonzero(_is_wanted(ledger, wanted)))


def _subjects_by_data(panel: Panel) -> Array:
    follow_up = panel.follow_up and replace(panel.follow_up, clusters=None)
    return by_data(replace(panel, clusters=None, follow_up=follow_up))


def _borrowed(rows: Panel, places: Array, lender: Panel, ordered_as: Panel) -> Array:
    """`places` in the `lender`, with the subject's last in place of each -1, or else their next.

    Subjects who have none get first rows that are evenly spread over the lender's subjects. Which
    one goes by their data in the panel `ordered_as`, and not by their labels.
    """
    latest = rows.latest(places >= 0)
    is_first = (places >= 0) & (rows.sum_before(1 * (places >= 0)) == 0)
    of_subjects = np.full(len(rows.sizes), -1)
    of_subjects[rows.spread(np.arange(len(rows.sizes)))[is_first]] = places[is_first]
    if (of_subjects < 0).any():
        order, lenders = _subjects_by_data(ordered_as), _subjects_by_data(lender)
        strangers = order[of_subjects[order] < 0]
        picks = np.linspace(0, len(lenders) - 1, len(strangers)).astype(int)
        of_subjects[strangers] = lender.starts[lenders[picks]]
    return np.where(latest < 0, rows.spread(of_subjects), places[latest])


def course_rows(complete: Panel, ledger: Ledger, design: Design, wanted: Wanted) -> Panel:
    """`complete` has the rows that the ledger's `places` refer to, under `design`."""
    rows = ledger.take_rows(_is_wanted(ledger, wanted) & (complete.n_rows > 0))
    if not rows.n_rows:
        return replace(complete.take_rows(np.zeros(complete.n_rows, bool)), timeline=rows.timeline)
    timeline = rows.visits._replace(died=rows.dies & rows.is_last)
    # One who died before any outcome has none to miss, and adds nothing to a total.
    is_dead = (timeline.kind == ENROLLED) & timeline.died
    outcome = np.where(is_dead, -design.outcome.centre / design.outcome.unit, rows.outcome)
    lender = replace(complete, outcome=0 * complete.outcome)  # some of those mean nothing
    panel = complete.arranged(
        _borrowed(rows, np.where(rows.is_complete, rows.places, -1), lender, rows), rows
    )
    return replace(
        panel,
        outcome=np.nan_to_num(outcome),
        time=np.where(rows.is_complete, panel.time, rows.time),
        weights=rows.weights,
        measured=np.where(is_dead, UNPLANNED, known(rows.measured)).astype(np.int8),
        timeline=timeline._replace(
            kind=np.where(is_dead & ~rows.is_complete, INCOMPLETE, timeline.kind)
        ),
    )


def within_course(panel: Panel, course: Panel) -> Panel:
    """The rows of a fit, with the `course`'s follow-up.

    A subject who has none of those rows still moves the weights for dropout, so gets one of weight
    0 to hold that influence.
    """
    if not panel.n_rows:
        return replace(panel, follow_up=known(course.follow_up).take_subjects(np.empty(0, int)))
    places = np.where(course.visits.is_complete, places_of(panel, course.source_rows), -1)
    is_marked = (places >= 0) | ((course.positions == 0) & ~course.in_any(places >= 0))
    like, places = course.take_rows(is_marked), places[is_marked]
    rows = panel.arranged(_borrowed(like, places, panel, course), like)
    timeline = _ending_last(like, like.visits, course.in_any(course.visits.ended)[is_marked])
    kind = np.where(places >= 0, timeline.kind, ENROLLED).astype(np.int8)
    return replace(
        rows,
        weights=rows.weights * (places >= 0),
        timeline=timeline._replace(kind=kind),
        follow_up=replace(known(course.follow_up), eligible=is_marked),
    )
