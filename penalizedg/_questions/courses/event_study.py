"""The effects of a start under parallel trends, for as long as enough subjects are followed."""

import numpy as np
import pandas as pd

from ..._data.panel import Panel
from ..._snmm.thin import HANDFUL
from ..._utils.checks import Array, known
from ..._utils.warnings import Finding
from ..analysis import Analysis
from .sustained import sustained_table
from .windows import ahead

_MOST_VISITS = 6  # each takes one more fit; sustained_effects() gives any number


def _n_followed(panel: Panel, resting: Array) -> Array:
    """For 1 visit in a row and more, the units with such a run from a start, and from no start."""
    starts, followed, counts = (panel.treatment != resting).any(axis=0), panel.is_measured, []
    for _ in range(_MOST_VISITS):
        runs = np.array([starts, ~starts]) & followed & panel.is_eligible
        counts.append(np.count_nonzero(panel.units.subject_sums(1.0 * runs), axis=1))
        followed = panel.is_measured & ahead(followed)
    return np.array(counts)


def event_study(analysis: Analysis, alpha: float) -> tuple[pd.DataFrame, list[Finding]]:
    stage = analysis.courses[0].stage
    counts = stage.panels.total(_n_followed, known(stage.design.study.fitted_start))
    enough = max(HANDFUL + 1, len(stage.design.blip))  # for each arm, and for each blip term
    visits = max(int(np.count_nonzero(counts.min(axis=1) > enough)), 1)
    over = stage.design.population
    return sustained_table(analysis, visits, None, [], over, alpha, tick=lambda: None)
