"""Who was seen at each visit, and what became of the rest."""

from typing import Any

import numpy as np

from .._study.timeline import ENROLLED, MISSED, STATES, Attrition
from .._utils.checks import Array
from .._utils.partitions import Partitions
from .ledger import Ledger
from .visits import arms_of, last_number


def _counts(ledger: Ledger, size: int, by_arm: bool) -> Array:
    """The subjects in each state, shaped (arms, visits, states). The last arm is that of none."""
    arms = arms_of(ledger) if by_arm else np.zeros(ledger.n_rows, dtype=int)
    n_arms = 2 + len(ledger.treatment) if by_arm else 2
    visits, is_first = ledger.visits, ledger.positions == 0
    is_seen = (ledger.measured != MISSED) & (visits.kind != ENROLLED)
    is_extra = np.roll(is_seen, 1) & ~is_first & (visits.number == np.roll(visits.number, 1))

    def from_visit(rows: Array, start: Array) -> Array:
        """How many of these rows have a `start` that is at or before each visit."""
        cells = arms[rows] % n_arms * (size + 1) + start[rows].clip(0, size)
        counts = np.bincount(cells, minlength=n_arms * (size + 1)).reshape(n_arms, size + 1)
        return counts.cumsum(axis=1)[:, :size]

    # All else is counted at each subject's last row, from the visit after the last that was seen.
    last, latest = ledger.is_last, ledger.latest(is_seen)
    after = np.where(latest < 0, 0, visits.number[latest] + 1)
    not_due = np.where(visits.failed, after, visits.number + visits.due + 1)
    attended = is_seen & ~is_extra
    seen = from_visit(attended, visits.number) - from_visit(attended, visits.number + 1)
    dead = from_visit(last & visits.died, after)
    finished = from_visit(last & ~visits.died, not_due)
    lost = from_visit(last & ~visits.died, after) - finished
    missed = from_visit(last, 0 * after) - seen - lost - dead - finished
    found = {"seen": seen, "missed": missed, "lost": lost, "dead": dead, "finished": finished}
    return np.stack([found[state] for state in STATES], axis=-1)


def _spans(ledger: Ledger, size: int) -> Array:
    """The latest time of each visit, and the negative of the earliest."""
    spans = np.full((2, size), -np.inf)
    np.maximum.at(spans[0], ledger.visits.number, ledger.time)
    np.maximum.at(spans[1], ledger.visits.number, -ledger.time)
    return spans


def _names(ledgers: Partitions[Ledger], size: int, unit: Any, labels: list[Any]) -> list[Any]:
    """Visits go by their times if those are numbers or labels that all share, else from 1."""
    times, negated = np.max(ledgers.gather(_spans, size), axis=0)
    if unit not in ("numbers", "visits", None) or not np.array_equal(times, -negated):
        return list(range(1, size + 1))
    if labels:
        return [labels[int(code)] for code in times]
    return (times if np.any(times % 1) else times.astype(int)).tolist()


def attrition_of(
    ledgers: Partitions[Ledger], by_arm: bool, unit: Any, labels: list[Any]
) -> Attrition:
    """`unit` is that of the time, and `labels` are its categories if it has ordered ones."""
    size = last_number(ledgers) + 1
    *counts, armless = ledgers.total(_counts, size, by_arm)
    return Attrition(np.array(counts), _names(ledgers, size, unit, labels), int(armless[0].sum()))
