"""When subjects were seen: each row's visit, and the visits of the whole study."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._utils.checks import Array

# What a row holds. An incomplete one has an outcome, but lacks the treatment or a covariate. An
# enrolled one only stands for a subject who had no outcome at any visit.
COMPLETE, INCOMPLETE, ENROLLED = 0, 1, 2
# What became of a row's outcome.
MEASURED, UNPLANNED, MISSED = 1, 0, -1
# What numbers the visits.
FROM_START, FROM_ENTRY, IN_ORDER = "start", "entry", "order"
STATES = ["seen", "missed", "lost", "dead", "finished"]

_CLOCKS = {
    FROM_START: "on a schedule that all share",
    FROM_ENTRY: "on a schedule from each subject's entry",
    IN_ORDER: "counted in each subject's own order",
}


class Visits(NamedTuple):
    """For each row: its visit's `number` from 0, how many more were `due`, and its `kind`.

    An extra visit, between two that were due, shares the number of the nearer. `died` and `failed`
    are true in the last row of a subject who then died, or had the event that ends follow-up.
    """

    number: Array
    due: Array
    kind: Array
    died: Array
    failed: Array

    @classmethod
    def numbered(cls, number: Array, due: Array) -> "Visits":
        """Complete rows, of subjects who neither died nor had an event."""
        never = np.zeros(len(number), dtype=bool)
        kind = np.full(len(number), COMPLETE, dtype=np.int8)
        return cls(number.astype(np.int32), due.astype(np.int32), kind, never, never)

    @property
    def ended(self) -> Array:
        """The rows after which no visit can be due."""
        return self.died | self.failed

    @property
    def is_complete(self) -> Array:
        return self.kind == COMPLETE

    @property
    def expects_more(self) -> Array:
        """The visits after which a subject could be lost."""
        return (self.due > 0) & ~self.ended & (self.kind != ENROLLED)

    def take(self, rows: Array | slice) -> "Visits":
        return Visits(*(each[rows] for each in self))


class Attrition(NamedTuple):
    """`counts` has the subjects in each of the `STATES`, shaped (arms, visits, states).

    There is one arm unless the arms are fixed, and then `n_armless` subjects have no known one.
    `names` are what the visits go by.
    """

    counts: Array
    names: list[Any]
    n_armless: int = 0

    def table(self, arms: pd.Index) -> pd.DataFrame:
        index = pd.Index(self.names, name="visit")
        if len(self.counts) > 1:
            index = pd.MultiIndex.from_product([arms, index])
        return pd.DataFrame(self.counts.reshape(-1, len(STATES)), index, STATES, copy=True)


class Periods(NamedTuple):
    """Times to an event are cut into periods of this `width`, from the `origin` on.

    `time` is what the formula calls them, and `columns` has those that were added for the time.
    `outcomes` are the columns that tell when and how follow-up ended.
    """

    width: float
    origin: float
    time: str
    columns: tuple[str, ...]
    outcomes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Timeline:
    """`groups`, `time` and `death` are the names of those columns, if they had any.

    The `opening` is the number of the first visit that can be used. It is not 0 if the formula
    has a lag that nobody has at first, and `n_late` subjects have rows before it. Results that were
    saved without their rows may have no `clock` and no `attrition`.
    """

    groups: str | None = None
    time: str | None = None
    death: str | None = None
    clock: str | None = None
    opening: int = 0
    n_late: int = 0
    attrition: Attrition | None = None
    periods: Periods | None = None

    def time_of(self, visits: int) -> Any:
        """That of the last of so many visits of a course, or the end of its period."""
        number = self.opening + visits
        if self.periods is not None:
            return float(f"{self.periods.origin + number * self.periods.width:.12g}")
        return number if self.attrition is None else self.attrition.names[number - 1]

    def words(self) -> Iterator[str]:
        if self.attrition is None or self.clock is None:
            return
        counts = self.attrition.counts.sum(axis=0)
        subjects = f"{counts[0].sum() + self.attrition.n_armless:,} subjects"
        if self.periods is not None:
            width, name = self.periods.width, self.periods.time
            yield f"{subjects} had up to {len(counts):,} periods of {width:g} in {name}"
            return
        if len(counts) == 1:
            yield f"{subjects} had one visit each"
        else:
            yield f"{subjects} had up to {len(counts):,} visits, {_CLOCKS[self.clock]}"
        if missed := counts[:, STATES.index("missed")].sum():
            yield f"{missed:,} of their visits {'was' if missed == 1 else 'were'} missed"
        by_visit = counts[:, STATES.index("lost")]
        if lost := by_visit.max():
            # Once no visit is due any more, the lost count as finished.
            least = "at least " if by_visit[-1] < lost else ""
            yield f"{least}{lost:,} {'was' if lost == 1 else 'were'} lost"
        if dead := counts[-1, STATES.index("dead")]:
            yield f"{dead:,} had died before the last"
