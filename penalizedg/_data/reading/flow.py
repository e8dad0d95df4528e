"""Count the rows and the subjects that each rule leaves out."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ..._utils.checks import Array

SUBSET, UNWEIGHTED, AFTER_EVENT = "outside subset", "weight of zero", "after the event"
UNKNOWN_PAST = "unknown past"


@dataclass(eq=False)
class Flow:
    """What each step lost of what earlier ones had left, as (rows, subjects), in order.

    `missing` counts every row that lacks a variable, whatever else it lacks.
    """

    lost: dict[str, tuple[int, int]] = field(default_factory=dict)
    missing: dict[str, int] = field(default_factory=dict)

    def drop(self, step: str, keep: Array, leaving: Array, subjects: Subjects) -> None:
        """Take the rows `leaving` out of `keep`, in place."""
        count, before = np.count_nonzero(keep & leaving), 0
        if count:
            before = subjects.count(keep)
            keep &= ~leaving
        self._add(step, int(count), before and before - subjects.count(keep))

    def drop_missing(self, name: str, keep: Array, absent: Array, subjects: Subjects) -> None:
        self.drop(f"missing {name}", keep, absent, subjects)
        if absent.any():
            self.missing[name] = int(absent.sum())

    def _add(self, step: str, rows: int, subjects: int) -> None:
        so_far = self.lost.get(step, (0, 0))
        self.lost[step] = (so_far[0] + rows, so_far[1] + subjects)

    @property
    def n_unweighted(self) -> int:
        return self.lost.get(UNWEIGHTED, (0, 0))[0]

    @property
    def n_after_event(self) -> int:
        return self.lost.get(AFTER_EVENT, (0, 0))[0]

    @property
    def n_unknown_past(self) -> int:
        return self.lost.get(UNKNOWN_PAST, (0, 0))[0]

    @property
    def n_missing(self) -> int:
        return sum(n for step, (n, _) in self.lost.items() if step.startswith("missing"))

    def most_missing(self, count: int | None = None) -> list[tuple[str, int]]:
        return sorted(self.missing.items(), key=lambda item: (-item[1], item[0]))[:count]


def merge_flows(flows: list[Flow]) -> Flow:
    merged = Flow(missing=dict(sum((Counter(flow.missing) for flow in flows), Counter())))
    for flow in flows:
        for step, counts in flow.lost.items():
            merged._add(step, *counts)
    return merged


class Subjects:
    """Counts the subjects among some rows. Complete data never has to number them."""

    def __init__(self, groups: pd.Series | Array) -> None:
        self._groups = groups

    @cached_property
    def codes(self) -> Array:
        return pd.factorize(self._groups)[0]

    def count(self, rows: Array) -> int:
        return int(np.count_nonzero(np.bincount(self.codes[rows] + 1)[1:]))
