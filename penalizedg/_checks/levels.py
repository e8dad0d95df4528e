"""A doubt about a fit that gives each subject a level of their own."""

import numpy as np

from .._data.panel import Panel, sum_chunks
from .._snmm.centring import Halves, visits_in_effect
from .._stage.stage import Stage
from .._utils.checks import Array
from .._utils.linalg import gram
from .._utils.warnings import ExtrapolationWarning, Findings, warning
from . import tuning


def _squares(chunk: Panel, columns: Array) -> Array:
    """Within subjects: of these columns, and last of being in the first half of the visits."""
    halves = Halves.of(chunk)
    values = np.vstack([chunk.columns[columns], halves.is_early])
    return gram(values - halves.means(values), chunk.weights)


def about_time(stage: Stage) -> Findings:
    """The jackknife cancels the bias over both halves of the visits, and not within each."""
    design = stage.design
    if not design.study.identification.centres:
        return
    sizes = np.concatenate(stage.panels.gather(getattr, "counted_sizes"))
    if len(sizes) < tuning.SUBJECTS_PER_SQUARED_VISIT * visits_in_effect(sizes) ** 2:
        return
    squares = sum_chunks(stage.panels, _squares, np.unique(design.blip))
    slopes = np.linalg.lstsq(squares[:-1, :-1], squares[:-1, -1], rcond=1e-10)[0]
    if slopes @ squares[:-1, -1] > tuning.TELLS_THE_HALF * squares[-1, -1]:
        yield warning(
            ExtrapolationWarning,
            "levels-over-time",
            "With a level for each subject and so few visits, the effects at early and at late "
            "visits have opposite biases, which can exceed their standard errors. The average "
            "over all visits is sound, but do not read a change of the effect over time from them.",
        )
