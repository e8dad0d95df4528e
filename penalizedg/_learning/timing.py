"""Whether the time may be adjusted for: not if it is itself an outcome.

Where each row is a spell between two events, the time adds up the outcomes, and a treatment that
shortens the spell moves it. The gap before or after a row then follows that row's outcome.
"""

import numpy as np
from scipy.stats import rankdata

from .._data.panel import Panel
from .._snmm.equation import Equation
from .._utils.checks import Array
from . import tuning


def _follows(panel: Panel, regression: Array, rows: Array, gaps: Array) -> bool:
    """By the partial correlation of the gap's rank with the outcome.

    It is given the model, the time, and the usual gap at that visit. So neither a trend nor an
    uneven schedule counts.
    """
    if (spare := len(rows) - len(regression) - 2) <= 0 or not np.ptp(gaps):
        return False
    ranks, positions = rankdata(gaps.astype(np.float32)), panel.positions[rows]
    usual = np.bincount(positions, ranks)[positions] / np.bincount(positions)[positions]
    time = (panel.time[rows] - panel.time.mean()) / panel.time.std()
    given = np.vstack([regression[:-1, rows], time, time**2, usual / len(rows)]).T
    both = np.column_stack([ranks / len(rows), regression[-1, rows]])
    gap, outcome = (both - given @ np.linalg.lstsq(given, both, rcond=1e-9)[0]).T
    least = max(tuning.SPELL_CORRELATION**2, tuning.SPELL_THRESHOLD / spare)
    return bool(
        gap @ gap > 1e-9 and (gap @ outcome) ** 2 > least * (gap @ gap) * (outcome @ outcome)
    )


def time_is_outcome(panel: Panel, equation: Equation) -> bool:
    if len(np.unique(panel.time)) <= tuning.SCHEDULED * panel.sizes.max():
        return False
    regression, later = equation.regression(panel), np.flatnonzero(panel.positions > 0)
    gaps, used = panel.time[later] - panel.time[later - 1], panel.weights > 0
    return any(
        _follows(panel, regression, rows[used[rows]], gaps[used[rows]])
        for rows in (later, later - 1)
    )
