"""What a treatment's effect may remember of earlier ones: how many there were, and how they did.

Neither matters to one visit's average. But a course takes the blips off subjects whose treatment
followed their outcomes, and puts them on subjects with another history. There each must be right.

With a subject's own response v, of variance tau^2, and residuals e of variance sigma^2, the best
guess at v from the earlier visits is the response so far,

    sum a e / (sum a^2 + sigma^2 / tau^2)

and sum a^2 over the same denominator is how far that can be trusted.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import pinvh
from scipy.special import chdtrc

from ..._data.formula.derived import Past
from ..._data.panel import Panel, sum_chunks
from ..._methods.base import FullModel
from ..._past.columns import has_outcome
from ..._snmm.equation import Equation
from ..._study.outcome import Repeated
from ..._utils.checks import Array
from ..._utils.linalg import gram
from . import tuning


class Memory(NamedTuple):
    """Some modifiers, what they are `called` together, and their `values` in a course's panel."""

    called: str
    values: Callable[[Panel], Array]

    def columns(self, count: int) -> list[Past]:
        return [Past.named(f"{self.called} [{k + 1}]", "modifier") for k in range(count)]


def _earlier_treatments(panel: Panel, is_dose: bool) -> Array:
    """A curve in their number, or in the total dose, that can level off early or late."""
    totals = panel.sum_before(panel.treatment.sum(axis=0) * panel.visits.is_complete)
    if is_dose:
        return np.array([totals, totals**2])
    return np.array([totals / (totals + half) for half in tuning.HALF_WAY])


def _residuals(panel: Panel, equation: Equation, params: Array) -> tuple[Array, Array]:
    """0 in the rows that have none, and the rows that have one."""
    is_known = has_outcome(panel) & panel.visits.is_complete
    return np.where(
        is_known, equation.residuals(equation.coefficients.design.complete(panel), params), 0
    ), is_known


def _pair_sums(chunk: Panel, equation: Equation, params: Array) -> tuple[Array, Array]:
    """For the regression of e e' on 1, a + a' and a a' over a subject's pairs of visits.

    Its last slope is tau^2. Also the sums behind the variance of e.
    """
    residuals, is_known = _residuals(chunk, equation, params)
    amount = chunk.treatment.sum(axis=0)
    now = np.array(
        [amount**power * is_known for power in range(3)] + [residuals, amount * residuals]
    )
    pairs = now @ chunk.sum_before(now).T
    pairs += pairs.T  # sums of a^i a'^k, and of e e' times 1, a and a a'
    squares = np.array(
        [
            [pairs[0, 0], 2 * pairs[0, 1], pairs[1, 1], pairs[3, 3]],
            [2 * pairs[0, 1], 2 * (pairs[0, 2] + pairs[1, 1]), 2 * pairs[1, 2], 2 * pairs[3, 4]],
            [pairs[1, 1], 2 * pairs[1, 2], pairs[2, 2], pairs[4, 4]],
        ]
    )
    return squares, np.array([residuals @ residuals, *now[:3].sum(axis=1)])


def _shrinkage(full: FullModel) -> float:
    """sigma^2 / tau^2, by the method of moments."""
    squares, (total, *powers) = sum_chunks(
        full.stage.panels, _pair_sums, full.sandwich.equation, full.params
    )
    shared = np.linalg.lstsq(squares[:, :3], squares[:, 3], rcond=1e-10)[0]
    noise = (total - shared @ (np.array(powers) * [1, 2, 1])) / powers[0]
    least, most = tuning.SHRINKAGE
    return float(np.clip(noise / shared[2], least, most)) if shared[2] > 0 else most


def _response_so_far(panel: Panel, equation: Equation, params: Array, shrinkage: float) -> Array:
    residuals, is_known = _residuals(panel, equation, params)
    given = panel.treatment * is_known
    amounts = panel.sum_before(given**2)
    return np.vstack([panel.sum_before(given * residuals), amounts]) / np.tile(
        amounts + shrinkage, (2, 1)
    )


def _regressors(chunk: Panel, full: tuple[Equation, Array], memory: Memory) -> Array:
    """H, the memory's columns, and the residual."""
    equation, params = full
    blip = np.unique(equation.coefficients.design.blip)
    return np.vstack([chunk.columns[blip], memory.values(chunk), equation.residuals(chunk, params)])


def _squares(chunk: Panel, full: tuple[Equation, Array], memory: Memory) -> Array:
    values, surprise = _regressors(chunk, full, memory), chunk.treatment_residual
    variances = np.sum(surprise**2, axis=0) * full[0].spreads(chunk) ** 2
    return np.array([gram(values, chunk.weights * variances), gram(values, chunk.weights)])


def _scores(
    chunk: Panel, full: tuple[Equation, Array], memory: Memory, cleared: Array
) -> tuple[Array, Array]:
    *columns, residuals = cleared @ _regressors(chunk, full, memory)
    pulls = chunk.treatment_residual * residuals * full[0].spreads(chunk) * chunk.weights
    scores = chunk.units.subject_sums((pulls[:, None] * columns).reshape(-1, chunk.n_rows))
    return scores.sum(axis=1), gram(scores)


def _pvalue(full: FullModel, memory: Memory) -> float:
    """The score test of the memory's columns as modifiers, beside those of the blip."""
    panels, fit = full.stage.treated.panels, (full.sandwich.equation, full.params)
    in_blip, plain = sum_chunks(panels, _squares, fit, memory)
    count = len(np.unique(full.stage.design.blip))
    # The columns less what H spans, and the residual less what they and H predict of it.
    cleared = np.eye(len(plain))[count:]
    cleared[:-1, :count] = -in_blip[count:-1, :count] @ pinvh(in_blip[:count, :count])
    cleared[-1, :-1] = -plain[-1, :-1] @ pinvh(plain[:-1, :-1])
    scores, covariance = sum_chunks(panels, _scores, fit, memory, cleared)
    inverse, df = pinvh(covariance, atol=1e-9, rtol=1e-9, return_rank=True)
    return float(chdtrc(df, scores @ inverse @ scores)) if df else 1.0


def memories_of(full: FullModel) -> list[Memory]:
    """Those that modify the effect in the first stage's model."""
    design, equation = full.stage.design, full.sandwich.equation
    amount = partial(_earlier_treatments, is_dose=design.treatment.kind == "dose")
    offered = [Memory("the earlier treatments", amount)]
    if isinstance(design.study.outcome, Repeated):
        response = partial(
            _response_so_far, equation=equation, params=full.params, shrinkage=_shrinkage(full)
        )
        offered.append(Memory("the response so far", response))
    return [each for each in offered if _pvalue(full, each) < tuning.MEMORY_PVALUE]
