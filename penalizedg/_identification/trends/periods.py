"""The periods that get an effect each under parallel trends, and the runs of visits in them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._data.panel import Panel
from ..._utils.checks import Array
from ..._utils.partitions import Partitions
from . import tuning

WHY = "assume='parallel_trends' compares each visit with the one before"


@dataclass(frozen=True, eq=False)
class Clock:
    """A period starts at each of the `edges`: times if subjects share them, else visits' numbers.

    `steps` has the usual gap that ends in each period.
    """

    edges: Array
    is_shared: bool
    steps: Array

    def period(self, panel: Panel) -> Array:
        when = panel.time if self.is_shared else panel.visits.number
        return np.searchsorted(self.edges, when, "right") - 1

    def depths(self, panel: Panel) -> Array:
        """How many visits lead up to each row without a gap."""
        follows = panel.follows_last() & (
            gaps_before(panel) <= tuning.LONG_GAP * self.steps[self.period(panel)]
        )
        rows = np.arange(panel.n_rows)
        return rows - np.maximum.accumulate(np.where(follows, 0, rows))


def gaps_before(panel: Panel) -> Array:
    return panel.time - np.roll(panel.time, 1)


def _timing(panel: Panel) -> Array:
    gaps = np.where(panel.follows_last(), gaps_before(panel), np.nan)
    return np.array([panel.time, panel.visits.number, gaps])


def _n_subjects(panel: Panel) -> int:
    return len(panel.sizes)


def read_clock(panels: Partitions[Panel]) -> tuple[Clock, Array]:
    """Also returns every row's time."""
    times, numbers, gaps = np.hstack(panels.gather(_timing))
    if np.isnan(gaps).all():
        raise ValueError(
            f"{WHY}, but every subject has only one visit, or no two in a row. Is groups= the "
            "subject, and is time= the visit?"
        )
    n_times, n_subjects = len(np.unique(times)), panels.total(_n_subjects)
    is_shared = bool(len(times) / n_times >= min(tuning.ROWS_PER_TIME, n_subjects / 2))
    # Many dates of entry, each with a few visits, are better told by the visits' numbers.
    is_shared &= n_times <= max(tuning.MANY_DATES, 2 * numbers.max())
    when = times if is_shared else numbers
    edges = np.unique(when)
    steps = pd.Series(gaps).groupby(np.searchsorted(edges, when, "right")).median()
    return Clock(edges, is_shared, steps.fillna(np.nanmedian(gaps)).to_numpy()), times
