"""An effect that changes over the visits, in a way that the blip does not follow.

A blip is fitted over all the visits that a stage has, and then taken off some of them only. So a
drift that leaves one visit's average right biases every answer over several.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import pinvh
from scipy.special import chdtrc

from ..._data.panel import Panel
from ..._data.reading.source import Source
from ..._dropout.model import by_visit
from ..._snmm.equation import Equation
from ..._stage.stage import Stage
from ..._utils.checks import Array
from ..._utils.linalg import gram
from ..._utils.warnings import ExtrapolationWarning, Finding, warning
from ..effects.groupings import Grouping
from . import tuning
from .recursion import Recursion
from .setup import Widening, with_written_cells


def _period(panel: Panel, edges: Array) -> Array:
    return np.searchsorted(edges, panel.visits.number, "right") - 1


def _scores(panel: Panel, equation: Equation, params: Array, edges: Array) -> Any:
    pulls = panel.treatment_residual * equation.residuals(panel, params) * equation.spreads(panel)
    by_period = (pulls * panel.weights)[:, None] * by_visit(panel.visits.number, edges)
    scores = panel.units.subject_sums(by_period.reshape(-1, panel.n_rows))
    return scores.sum(axis=1), gram(scores)


def _with_periods(edges: Array, stage: Stage, source: Source) -> Stage:
    codes = stage.panels.map(_period, edges)
    return with_written_cells(stage, Grouping("visit number", (edges + 1).tolist(), codes))


def drifting_periods(recursion: Recursion, as_written: bool = False) -> Array | None:
    """The first visits of some stretches, if the first stage's scores differ between those.

    Its blip has any shapes of the time that were learned, unless it is taken `as_written`.
    """
    if recursion.span.once or recursion.planned.sum() < 2:
        return None
    count, step = len(recursion.is_planned), recursion.first_steps[0]
    full = step.choice.full_model if as_written else step.full
    edges = np.arange(0, count, -(-count // tuning.MOST_PERIODS))
    scores, covariance = full.stage.treated.panels.total(
        _scores, full.sandwich.equation, full.params, edges
    )
    inverse, df = pinvh(covariance, rtol=1e-9, return_rank=True)
    is_clear = chdtrc(df, scores @ inverse @ scores) <= tuning.DRIFT_PVALUE
    return edges if is_clear else None


def drift(recursion: Recursion) -> list[Widening]:
    """What makes the visit a candidate, if the effect drifts."""
    edges = drifting_periods(recursion)
    return [] if edges is None else [partial(_with_periods, edges)]


def later_periods(panel: Panel, edges: Array) -> Array:
    return 1.0 * by_visit(panel.visits.number, edges)[1:]


def unfollowed_drift(consequence: str) -> Finding:
    """For an answer that is written in the caller's own candidates, and so cannot gain one."""
    message = (
        "The effect or its confounding changes over the visits in a way that the formula does not "
        f"follow, so {consequence}. Make the time a candidate, as a factor if the change is uneven."
    )
    return warning(ExtrapolationWarning, "unfollowed-drift", message)
