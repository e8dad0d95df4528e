"""Where a dose varies unevenly, so that its average would favour the rows where it varies most.

With s = A - pi, the blip is the s^2-weighted regression of the effect on its columns H, and a
dose's correction has the same weights. Let g be another column less its regression on H. If the
effect has a slope c in g, the average is off by c m, where m is g's plain mean. m is 0 if the dose
varies equally everywhere. A column with a clear m joins the blip. That choice reads no outcome, so
it leaves the intervals as they are.
"""

import numpy as np

from .._data.formula.columns import Column
from .._data.panel import Panel, sum_chunks
from .._learning import tuning
from .._snmm.equation import Equation
from .._stage.stage import Stage
from .._utils.checks import Array
from .._utils.linalg import gram, solve, steady

_SPANNED = 1e-8  # the share of a column that rounding leaves when H has it


def _weights(chunk: Panel, equation: Equation) -> Array:
    """Under the log link a row counts by its mean outcome."""
    return chunk.weights * equation.spreads(chunk) ** 2


def _moments(chunk: Panel, equation: Equation) -> tuple[Array, Array]:
    weights, surprise = _weights(chunk, equation), chunk.treatment_residual[0]
    return gram(chunk.columns, weights * surprise**2), chunk.columns @ weights


def _scores(chunk: Panel, equation: Equation, rows: Array) -> Array:
    """The sums behind each m, and their variances.

    `rows` gives each g, and lastly the l for which weights of s^2 l give H its plain mean.
    """
    values, surprise = rows @ chunk.columns, chunk.treatment_residual[0]
    shortfall = _weights(chunk, equation) * (1 - surprise**2 * values[-1])
    sums = chunk.units.subject_sums(values[:-1] * shortfall)
    return np.array([sums.sum(axis=1), np.sum(sums**2, axis=1)])


def spread_columns(stage: Stage) -> list[Column]:
    """Those outside the blip along which the dose's spread differs, the clearest first.

    A curve's terms vary unevenly even if the dose does not, so only a linear dose has any.
    """
    design = stage.design
    others = np.setdiff1d(np.union1d(design.treatment_free, design.propensity), design.blip)
    if design.treatment.kind != "dose" or len(design.treatment_columns) > 1 or not len(others):
        return []
    equation, panels, blip = stage.products.equation, stage.products.panels, np.unique(design.blip)
    squares, totals = sum_chunks(panels, _moments, equation)
    rows = np.vstack([np.eye(len(totals))[others], np.zeros(len(totals))])
    sides = np.column_stack([-squares[np.ix_(blip, others)], totals[blip]])
    rows[:, blip] = solve(steady(squares[np.ix_(blip, blip)]), sides).T
    sums, variances = sum_chunks(panels, _scores, equation, rows)
    is_new = np.sum(rows @ squares * rows, axis=1)[:-1] > _SPANNED * np.diag(squares)[others]
    statistics = sums**2 / np.where(is_new, variances, np.inf)
    order = np.argsort(-statistics)[: tuning.MOST_UNEVEN]
    return [design.columns[k] for k in others[order[statistics[order] > tuning.UNEVEN_Z**2]]]
