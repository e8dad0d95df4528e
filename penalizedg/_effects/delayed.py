"""The effect of a visit's treatment on later visits' outcomes.

At lag k, row j takes the outcome of row j + k, less the blips of rows j + 1 to j + k on it:

    y[j + k] - sum over l < k of (A H psi_l)[j + k - l]

That is G-estimated on row j's history, under independence: the outcome overlaps later rows'
treatments, so any other weighting would be biased. All rows stay in the panel, and those without
a pair get a weight of 0, so that a shift within a chunk finds the rows in between.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
from statsmodels.genmod.cov_struct import Independence

from .._data.lags import within_gap
from .._data.panel import CHUNK_ROWS, Panel, per_subject, sum_chunks
from .._inference.estimate import Estimate
from .._inference.fitting import FIT_ERRORS, choose_model, conclude
from .._inference.full import FullModel
from .._inference.sandwich import MIN_SUBJECTS
from .._selection.problem import Problem
from .._snmm.coefficients import Coefficients
from .._snmm.equation import Equation
from .._snmm.treatment import TreatmentModel
from .._utils.checks import Array
from .._utils.linalg import steady
from .._utils.partitions import Partitions
from .._utils.warnings import AttritionWarning, Finding
from .analysis import Analysis
from .averages import Averaging
from .contrasts import Contrast, read_contrasts
from .record import Averages, Estimates, stacked

_ATTRITION = 4  # standard errors, which chance exceeds once in 15,000 times


@dataclass(frozen=True, eq=False)
class Delays:
    """For each lag from 0: its fit and its rows. Averages run through each lag's contrasts."""

    estimates: list[Estimate]
    n_rows: list[int]
    separate: Averages
    cumulative: Averages
    max_gap: float | None


def _later(values: Array, steps: int) -> Array:
    """Each row's value `steps` rows on. What wraps around belongs to rows of weight 0."""
    return np.roll(values, -steps, axis=-1)


def _paired(panel: Panel, lag: int, max_gap: float | None) -> Array:
    """The rows from which the subject's next `lag` visits are all there."""
    follows = panel.positions > 0
    if panel.visits is not None:
        follows[1:] &= np.diff(panel.visits) == 1
    if max_gap is not None:
        follows[1:] &= within_gap(np.diff(panel.time), max_gap)
    breaks, paired = np.cumsum(~follows), np.zeros(panel.n_rows, dtype=bool)
    paired[:-lag] = breaks[lag:] == breaks[:-lag]
    return paired


def _reach(panel: Panel, lag: int, max_gap: float | None) -> int:
    who = panel.spread(np.arange(len(panel.sizes)))
    return len(np.unique(who[_paired(panel, lag, max_gap)]))


def _lagged(
    pair: tuple[Panel, Array], equation: Equation, blips: list[Array], max_gap: float | None
) -> Panel:
    """The panel of the next lag. `equation` and `blips` have the blip's coefficients only.

    A pair takes the weight of its outcome's visit: a weight for dropout is cumulative, so that
    one stands for staying until the outcome was seen.
    """
    (panel, inherited), lag = pair, len(blips)
    paired, outcome = _paired(panel, lag, max_gap), _later(panel.outcome, lag)
    for earlier, params in enumerate(blips):
        effects = equation.coefficients.predictors(panel.columns, params)[1]
        blip = _later((panel.treatment * effects).sum(axis=0), lag - earlier)
        outcome = equation.without_blip(outcome, blip * paired)
    return replace(
        panel,
        outcome=outcome * paired,
        weights=_later(panel.weights, lag) * paired,
        offset=None if panel.offset is None else _later(panel.offset, lag),
        inherited=inherited,
    )


@dataclass(frozen=True, eq=False)
class _EarlierEstimates:
    """The propensity and the earlier lags as a `Nuisance`, whose scores are their influences."""

    model: TreatmentModel
    blip: Coefficients
    lag: int

    def scores(self, chunk: Panel) -> Array:
        assert chunk.inherited is not None
        return chunk.inherited

    def information(self, chunk: Panel) -> None:
        """None, as the scores need no further scaling."""

    def sensitivity(self, chunk: Panel, equation: Equation, weighed: Array) -> Array:
        """Minus the derivative of D' r in the propensity's coefficients, then in each psi_l."""
        pulled = equation.instruments(chunk) * equation.blip_slopes(chunk)
        own = self.model.sensitivity(chunk, equation, weighed)
        return np.hstack([own, self.through_blips(chunk, pulled)])

    def through_blips(self, chunk: Panel, slopes: Array) -> Array:
        """From each row's slopes in the blips taken off its outcome, their sum's in each psi_l."""
        treated = self.blip.stack(chunk.columns, chunk.treatment)
        return np.hstack([slopes @ _later(treated, self.lag - each).T for each in range(self.lag)])


def _outcome_slopes(chunk: Panel, earlier: _EarlierEstimates, row_shares: Any) -> Array:
    return earlier.through_blips(chunk, row_shares(chunk))


def _less_inherited(pair: tuple[Panel, Array], slopes: Array) -> Array:
    panel, influences = pair
    assert panel.inherited is not None
    return influences - slopes @ panel.inherited[-slopes.shape[1] :]


def _averages(full: FullModel, contrasts: list[Contrast]) -> Estimates:
    """A ratio of means is made of the outcomes themselves, and so of the earlier lags' psi."""
    products = full.problem.products
    average = Averaging(products.panels, products.equation, full.params, contrasts)
    found = average.estimates(full.influences(full.options.cov_type), products.n_subjects)
    if products.equation.linear or not isinstance(products.nuisance, _EarlierEstimates):
        return found
    slopes = sum_chunks(products.panels, _outcome_slopes, products.nuisance, average.row_shares)
    influences = products.panels.pair(found.influences).map(_less_inherited, slopes)
    return replace(found, influences=influences)


def _propensity_influences(panel: Panel, model: TreatmentModel, inverse: Array) -> Array:
    return inverse @ per_subject(panel, model.scores, len(inverse), CHUNK_ROWS)


def _continuation_sums(panel: Panel, lag: int, max_gap: float | None) -> tuple[Array, Array]:
    weights = np.array([_later(panel.weights, lag) * _paired(panel, lag, max_gap), panel.weights])
    sums = np.array([panel.subject_sums(weights * each) for each in panel.treatment_residual])
    return weights.sum(axis=1), np.concatenate(
        [sums.sum(axis=2)[:, None], sums @ sums.swapaxes(1, 2)], axis=1
    )


def _attrition(panels: Partitions[Panel], lag: int, max_gap: float | None) -> list[Finding]:
    """Test sum (A - pi)(the pair's weight - c the row's) = 0, with c the ratio of their totals.

    It fails if treatment decides which rows have a later outcome, and the weights do not undo that.
    """
    (paired, every), sums = panels.total(_continuation_sums, lag, max_gap)
    change = np.array([1, -paired / every])
    if np.all((sums[:, 0] @ change) ** 2 <= _ATTRITION**2 * (sums[:, 1:] @ change @ change)):
        return []
    message = (
        "Treatment predicts whether the later visit is in the data, which can bias delayed "
        "effects. Weight for dropout with dropout_weights(). If weights of 0 mark visits that "
        "could not be treated, keep those rows instead, with propensity_scores of 0."
    )
    return [Finding(AttritionWarning.__name__, message)]


def _lags(
    first: FullModel, lags: int, max_gap: float | None
) -> Iterator[tuple[Estimate, FullModel]]:
    """Each later lag's fit, by the method of the first, and its full model."""
    products, options = first.problem.products, first.options
    model, design = products.treatment_model, first.problem.design.as_written()
    written = first.problem.with_options(struct=Independence())
    panels = products.panels.map(design.complete)
    equation = products.equation.restricted(products.coefficients.blip)
    inverse = np.linalg.inv(steady(sum_chunks(panels, model.information)))
    inherited, full, blips = panels.map(_propensity_influences, model, inverse), first, []
    equation = replace(equation, coefficients=replace(equation.coefficients, design=design))
    if options.cov_type == "paper":  # it has no form for an estimate that builds on others
        options = replace(options, cov_type="robust")
    for lag in range(1, lags + 1):
        blips.append(full.params[full.problem.products.coefficients.blip])
        inherited = stacked(inherited, full.influences(options.cov_type))
        rows = panels.pair(inherited).map(_lagged, equation, list(blips), max_gap)
        nuisance = _EarlierEstimates(model, equation.coefficients, lag)
        try:
            choice = choose_model(written.with_rows(design, rows, nuisance), options)
            full = choice.full_model()
            own = conclude(choice)
            yield replace(own, findings=own.findings + _attrition(panels, lag, max_gap)), full
        except FIT_ERRORS as error:
            raise type(error)(f"At lag {lag}: {error}") from error


def _check_reach(problem: Problem, lags: int, max_gap: float | None) -> None:
    needed = max(MIN_SUBJECTS, len(problem.design.blip) + 1)
    if (count := problem.panels.total(_reach, lags, max_gap)) < needed:
        raise ValueError(
            f"Too few subjects reach lag {lags}: {count} have {lags + 1} visits in a row"
            f"{' within max_gap' * (max_gap is not None)}, and it needs {needed}. Ask for fewer "
            "lags."
        )


def estimate_delays(analysis: Analysis, lags: int, max_gap: float | None) -> Delays:
    estimate, design = analysis.estimate, analysis.estimate.design
    if design.from_format_1 and design.n_missing + design.n_unweighted:
        raise ValueError(
            "These results were saved without a record of where rows were dropped, which a "
            "lag must not skip over. Fit the model again."
        )
    if lags:
        _check_reach(analysis.problem, lags, max_gap)
    contrasts, estimates, n_rows, found = read_contrasts(design, None), [], [], []
    for own, full in chain([(estimate, analysis.full)], _lags(analysis.full, lags, max_gap)):
        estimates.append(own)
        n_rows.append(full.problem.products.n_rows)
        found.append(_averages(full, contrasts))
    separate = reduce(Estimates.joined, found)
    cumulative = separate.combined(np.kron(np.tri(lags + 1), np.eye(len(contrasts))))
    return Delays(estimates, n_rows, separate.summed(), cumulative.summed(), max_gap)
