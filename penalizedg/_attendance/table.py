"""Who was seen at each visit, and what became of the rest."""

from typing import Any

import numpy as np
import pandas as pd

from .._data.design import Design
from .._data.panel import Panel
from .._snmm.treatment import with_reference
from .._utils.checks import Array
from .._utils.partitions import Partitions
from .schedule import last_number, schedule_of, scheduled

STATES = ["seen", "missed", "lost", "dead", "finished"]


def _counts(panel: Panel, size: int, by_arm: bool) -> tuple[Array, ...]:
    """The subjects in each state, shaped (arms, visits, states), and each visit's times."""
    schedule, last, visits = schedule_of(panel), panel.is_last, np.arange(size)
    arms = with_reference(panel.treatment).argmax(axis=0) * by_arm
    changes = np.zeros((1 + len(panel.treatment) * by_arm, size + 1, len(STATES)), dtype=int)

    def enter(state: str, rows: Array, start: Array, stop: Array) -> None:
        for visit, step in ((start, 1), (stop, -1)):
            np.add.at(
                changes[..., STATES.index(state)], (arms[rows], visit[rows].clip(0, size)), step
            )

    died = last & (False if panel.died is None else panel.died)
    after, never = schedule.number + 1, np.full(panel.n_rows, size)
    unexpected = after + schedule.due * ~panel.ended
    enter("seen", np.ones(panel.n_rows, bool), schedule.number, after)
    enter("missed", ~last, after, after + schedule.missed)
    enter("dead", died, after, never)
    enter("lost", last & ~died, after, unexpected)
    enter("finished", last & ~died, unexpected, never)
    spans = pd.Series(panel.time).groupby(schedule.number).agg(["min", "max"]).reindex(visits)
    return changes.cumsum(axis=1)[:, :size], *spans.to_numpy().T


def attrition_counts(
    design: Design, panels: Partitions[Panel], by_arm: bool, unit: Any
) -> pd.DataFrame:
    """Visits go by their times if those are numbers that all share, and else count from 1."""
    panels = scheduled(panels)
    size = last_number(panels) + 1
    counts, lows, highs = zip(*panels.gather(_counts, size, by_arm), strict=True)
    low, high = np.fmin.reduce(lows), np.fmax.reduce(highs)
    visits = pd.Index(np.arange(1, size + 1), name="visit")
    if unit in ("numbers", "visits", None) and np.array_equal(low, high):
        visits = pd.Index(low if np.any(low % 1) else low.astype(int), name="visit")
    if by_arm:
        arms = pd.Index(design.treatment.levels, name=design.treatment.name)
        visits = pd.MultiIndex.from_product([arms, visits])
    return pd.DataFrame(np.sum(counts, axis=0).reshape(-1, len(STATES)), visits, STATES)
