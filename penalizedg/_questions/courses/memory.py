"""What a treatment's effect may remember of earlier ones: how many there were, and how they did.

Neither matters to one visit's average. But a course takes the blips off subjects whose treatment
followed their outcomes, and puts them on subjects with another history. There each must be right.

With a subject's own response v, of variance tau^2, and residuals e of variance sigma^2, the best
guess at v from the earlier visits is the response so far,

    sum a e / (sum a^2 + sigma^2 / tau^2)

and sum a^2 over the same denominator is how far that can be trusted.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import pinvh
from scipy.special import chdtrc
from statsmodels.genmod.cov_struct import Independence

from ..._data.formula.derived import Past
from ..._data.panel import Panel, sum_chunks
from ..._methods.base import FullModel
from ..._past.columns import has_outcome
from ..._snmm.equation import Equation
from ..._study.outcome import Repeated
from ..._utils.checks import Array
from ..._utils.errors import EstimationError
from ..._utils.linalg import gram
from ..._utils.partitions import Partitions
from . import tuning


class Memory(NamedTuple):
    """Some modifiers, what they are `called` together, and their `values` in a panel."""

    called: str
    size: int
    values: Callable[[Panel], Array]
    linear: Callable[[Panel], Array] | None = None  # what would do, if effects merely added up

    @property
    def columns(self) -> list[Past]:
        return [Past.named(f"{self.called} [{k + 1}]", "modifier") for k in range(self.size)]


def _earlier_treatments(panel: Panel, is_dose: bool) -> Array:
    """A curve in their number, or in the total dose, that can level off early or late."""
    totals = panel.sum_before(panel.treatment.sum(axis=0) * panel.visits.is_complete)
    if is_dose:
        return np.array([totals, totals**2])
    return np.array([totals / (totals + half) for half in tuning.HALF_WAY])


def _added_up(panel: Panel) -> Array:
    """The earlier treatments' total, the last two, and the visit."""
    amount = panel.treatment.sum(axis=0) * panel.visits.is_complete
    recent = [np.roll(amount, lag) * (panel.positions >= lag) for lag in (1, 2)]
    return np.array([panel.sum_before(amount), *recent, panel.visits.number])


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


def _shrinkage(panels: Partitions[Panel], equation: Equation, params: Array) -> float:
    """sigma^2 / tau^2, by the method of moments."""
    squares, (total, *powers) = sum_chunks(panels, _pair_sums, equation, params)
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


class _Test(NamedTuple):
    """Score tests of a memory's columns, at the fit `params`: in the blip, and on their own."""

    equation: Equation
    params: Array
    memory: Memory

    def variables(self, chunk: Panel) -> Array:
        residuals = self.equation.residuals(chunk, self.params)
        linear = [self.memory.linear(chunk)] if self.memory.linear else []
        return np.vstack([chunk.columns, *linear, self.memory.values(chunk), residuals])

    def squares(self, chunk: Panel) -> Array:
        values, weights = self.variables(chunk), chunk.weights * self.equation.spreads(chunk) ** 2
        variances = np.sum(chunk.treatment_residual**2, axis=0)
        return np.array([gram(values, weights * variances), gram(values, weights)])

    def scores(
        self, chunk: Panel, columns: Array, residual: Array, in_blip: bool
    ) -> tuple[Array, Array]:
        values = self.variables(chunk)
        pulls = (residual @ values * self.equation.spreads(chunk) * chunk.weights)[None]
        if in_blip:
            pulls = pulls * chunk.treatment_residual
        scores = chunk.units.subject_sums(
            (pulls[:, None] * (columns @ values)).reshape(-1, chunk.n_rows)
        )
        return scores.sum(axis=1), gram(scores)


def _cleared(squares: Array, places: Array, of: Array) -> Array:
    """The combinations that give the variables at these `places`, less what some others span."""
    rows = np.eye(len(squares))[places]
    rows[:, of] = -squares[np.ix_(places, of)] @ pinvh(squares[np.ix_(of, of)])
    return rows


def _pvalue(scores: Array, covariance: Array) -> float:
    inverse, df = pinvh(covariance, atol=1e-9, rtol=1e-9, return_rank=True)
    return float(chdtrc(df, scores @ inverse @ scores)) if df else 1.0


def _is_needed(full: FullModel, memory: Memory) -> bool:
    """Whether it modifies the effect, or predicts the outcome beside its `linear` counterpart."""
    design, panels = full.stage.design, full.stage.treated.panels
    test = _Test(full.sandwich.equation, full.params, memory)
    in_blip, plain = sum_chunks(panels, test.squares)
    added, last = np.arange(len(design.columns), len(plain) - 1), np.array([len(plain) - 1])
    linear, own = np.split(added, [len(added) - memory.size])
    columns = _cleared(in_blip, own, np.unique(design.blip))
    (residual,) = _cleared(plain, last, np.append(design.treatment_free, added))
    if _pvalue(*sum_chunks(panels, test.scores, columns, residual, True)) < tuning.MEMORY_PVALUE:
        return True
    if memory.linear is None:
        return False
    given = np.append(design.treatment_free, linear)
    columns, (residual,) = (_cleared(plain, each, given) for each in (own, last))
    return _pvalue(*sum_chunks(panels, test.scores, columns, residual, False)) < tuning.BENDS_PVALUE


def _response(full: FullModel, params: Array) -> Memory:
    """From the residuals at `params`."""
    equation, size = full.sandwich.equation, 2 * len(full.stage.design.treatment_columns)
    shrinkage = _shrinkage(full.stage.panels, equation, params)
    values = partial(_response_so_far, equation=equation, params=params, shrinkage=shrinkage)
    return Memory("the response so far", size, values)


def _appended(panel: Panel, memory: Memory) -> Panel:
    return replace(panel, columns=np.vstack([panel.columns, memory.values(panel)]))


def _beside(full: FullModel, memory: Memory) -> Array:
    """The model's coefficients once the memory is in its blip too."""
    stage = full.stage.with_settings(struct=Independence())
    design = stage.design.extended(memory.columns, "blip")
    wider = stage.with_rows(design, stage.treated.panels.map(_appended, memory))
    is_own = wider.products.coefficients.columns < len(stage.design.columns)
    return wider.solve().params[is_own]


def _refined(full: FullModel, response: Memory) -> Memory:
    """An earlier outcome among the modifiers stands in for the response.

    That takes it out of the residuals. Fitting the two together gives it back.
    """
    with suppress(EstimationError):  # too few were treated twice, and the first guess stands
        for _ in range(tuning.REFINEMENTS):
            response = _response(full, _beside(full, response))
    return response


def memories_of(full: FullModel) -> list[Memory]:
    """Those that the first stage's model shows a need for.

    That an effect levels off is hard to see in one visit's effect. But the outcome then bends with
    the number of earlier treatments, which shows far more clearly.
    """
    design = full.stage.design
    totals = partial(_earlier_treatments, is_dose=design.treatment.kind == "dose")
    amount = Memory("the earlier treatments", 2, totals, _added_up)
    found = [amount] if _is_needed(full, amount) else []
    if isinstance(design.study.outcome, Repeated):
        response = _response(full, full.params)
        if _is_needed(full, response):
            found.append(_refined(full, response))
    return found
