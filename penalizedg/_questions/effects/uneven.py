"""Whether a dose's average gives too much weight to the rows where the dose varies most.

With s = A - pi, the blip is the s^2-weighted regression of the effect on its columns H, and a
dose's correction has the same weights. Let g be another column less its regression on H. If the
effect has a slope c in g, the average is off by c m, where m is g's plain mean. m is 0 if the dose
varies equally everywhere. So it takes a clear c and a clear m, for one column, to make a finding.
"""

import numpy as np

from ..._data.panel import Panel, sum_chunks
from ..._methods.base import FullModel
from ..._snmm.equation import Equation
from ..._utils.checks import Array, quoted
from ..._utils.linalg import gram, solve, steady
from ..._utils.warnings import ExtrapolationWarning, Finding, warning

_CLEAR = 3.5  # standard errors, which chance exceeds once in 2,000 times
_HARMFUL = 0.5  # a bias of this many standard errors takes 95% coverage down to 92%
_SPANNED = 1e-8  # the share of a column that rounding leaves when H has it


def _weights(chunk: Panel, equation: Equation) -> Array:
    """Under the log link a row counts by its mean outcome."""
    return chunk.weights * equation.spreads(chunk) ** 2


def _moments(chunk: Panel, equation: Equation) -> tuple[Array, Array]:
    weights, surprise = _weights(chunk, equation), chunk.treatment_residual[0]
    return gram(chunk.columns, weights * surprise**2), chunk.columns @ weights


def _scores(chunk: Panel, equation: Equation, params: Array, rows: Array) -> tuple[Array, Array]:
    """The sums behind c and m, and their variances.

    `rows` gives each g, and lastly the l for which weights of s^2 l give H its plain mean.
    """
    weights, surprise = _weights(chunk, equation), chunk.treatment_residual[0]
    values, residuals = rows @ chunk.columns, equation.residuals(chunk, params)
    factors = [surprise * residuals / equation.spreads(chunk), 1 - surprise**2 * values[-1]]
    sums = np.array([chunk.units.subject_sums(values * (weights * each)) for each in factors])
    return sums.sum(axis=2), np.sum(sums**2, axis=2)


def _biasing(full: FullModel) -> Array:
    """The columns outside the blip that bias the average."""
    equation, panels = full.sandwich.equation, full.stage.products.panels
    squares, totals = sum_chunks(panels, _moments, equation)
    blip = np.unique(full.stage.design.blip)
    others = np.delete(np.arange(len(totals)), blip)
    rows = np.vstack([np.eye(len(totals))[others], np.zeros(len(totals))])
    sides = np.column_stack([-squares[np.ix_(blip, others)], totals[blip]])
    rows[:, blip] = solve(steady(squares[np.ix_(blip, blip)]), sides).T
    sums, variances = sum_chunks(panels, _scores, equation, full.params, rows)
    left, error = np.sum(rows @ squares * rows, axis=1)[:-1], np.sqrt(variances[0, -1])
    is_clear = np.all(sums**2 > _CLEAR**2 * variances, axis=0)[:-1]
    is_harmful = np.abs(sums.prod(axis=0)[:-1]) > _HARMFUL * error * left
    return others[is_clear & is_harmful & (left > _SPANNED * np.diag(squares)[others])]


def uneven_dose(full: FullModel) -> list[Finding]:
    """A curve's terms vary unevenly even if the dose does not, so only a linear dose is checked."""
    if len(full.stage.design.treatment_columns) > 1 or not len(found := _biasing(full)):
        return []
    message = (
        f"The average effect is biased: both the dose's spread and its effect vary with "
        f"{quoted(full.stage.design.variables(found), 3)}, in a way that the candidates do not "
        "follow. Add that to the candidates, or report average_effect(over='overlap')."
    )
    return [warning(ExtrapolationWarning, "uneven-dose", message)]
