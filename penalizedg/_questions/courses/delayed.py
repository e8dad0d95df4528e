"""The effect of a visit's treatment on later visits' outcomes.

At lag k, row j takes the outcome of row j + k, less the blips of rows j + 1 to j + k on it:

    y[j + k] - sum over l < k of (A H psi_l)[j + k - l]

That holds the later treatments at the reference; with A - a for A, it holds them at the arm a.
It is G-estimated on row j's history, under independence: the outcome overlaps later rows'
treatments, so any other weighting would be biased. All rows stay in the panel, and those without
a pair get a weight of 0, so that a shift within a chunk finds the rows in between.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod.cov_struct import Independence

from ..._checks.treatment import follows_the_past
from ..._correlation.choose import is_diagonal
from ..._data.design import Design
from ..._data.lags import within_gap
from ..._data.panel import Panel, sum_chunks
from ..._fitting.fitted import FittedModel
from ..._fitting.repeating import concluded, repeat
from ..._methods.base import Choice, FullModel
from ..._snmm.coefficients import Coefficients
from ..._snmm.equation import Equation
from ..._snmm.treatment import TreatmentModel
from ..._stage.sandwich import MIN_SUBJECTS
from ..._stage.stage import Stage
from ..._utils.checks import Array
from ..._utils.errors import EstimationError
from ..._utils.linalg import weighted
from ..._utils.partitions import Partitions
from ..._utils.warnings import AttritionWarning, Finding, PropensityScoreWarning, remark, warning
from ..analysis import Analysis
from ..contrasts import read_contrasts
from ..effects.means import effects_of, inherited_influences, means_of
from ..estimates import EffectSummary, pooled, stacked

_ATTRITION = 4  # standard errors, which chance exceeds once in 15,000 times
_UNAVAILABLE = 3  # lower, as this bias is the rule in a trial, and its remedy costs nothing


@dataclass(frozen=True, eq=False)
class Delays:
    """For each lag from 0: its fit and its rows. Averages run through each lag's contrasts."""

    estimates: list[FittedModel]
    n_rows: list[int]
    separate: EffectSummary
    cumulative: EffectSummary
    max_gap: float | None


def _ahead(values: Array, steps: int) -> Array:
    """Each row's value `steps` rows on. What wraps around belongs to rows of weight 0."""
    return np.roll(values, -steps, axis=-1)


def paired_rows(panel: Panel, lag: int, max_gap: float | None) -> Array:
    """The rows from which the subject's next `lag` visits are all there."""
    follows = panel.positions > 0
    if panel.visits is not None:
        follows[1:] &= np.diff(panel.visits) == 1
    if max_gap is not None:
        follows[1:] &= within_gap(np.diff(panel.time), max_gap)
    breaks, paired = np.cumsum(~follows), np.zeros(panel.n_rows, dtype=bool)
    paired[:-lag] = breaks[lag:] == breaks[:-lag]
    return paired


def reach(panel: Panel, lag: int, max_gap: float | None) -> int:
    who = panel.spread(np.arange(len(panel.sizes)))
    return len(np.unique(who[paired_rows(panel, lag, max_gap)]))


def _lagged(
    pair: tuple[tuple[Panel, Array], Panel],
    blips: list[tuple[Equation, Array]],
    max_gap: float | None,
    later: Any,
) -> Panel:
    """The panel of the next lag. `blips` has each earlier lag's blip and its coefficients.

    A pair takes the weight of its outcome's visit: a weight for dropout is cumulative, so that
    one stands for staying until the outcome was seen.
    """
    ((panel, inherited), seen), lag = pair, len(blips)
    paired, outcome = paired_rows(panel, lag, max_gap), _ahead(panel.outcome, lag)
    for earlier, (equation, params) in enumerate(blips):
        table = equation.coefficients
        effects = table.predictors(panel.columns[: len(table.design.columns)], params)[1]
        blip = _ahead(((panel.treatment - later) * effects).sum(axis=0), lag - earlier)
        outcome = equation.link.without_blip(outcome, blip * paired)
    return replace(
        panel,
        outcome=outcome * paired,
        weights=_ahead(seen.weights, lag) * paired * (panel.weights > 0),
        offset=None if panel.offset is None else _ahead(panel.offset, lag),
        inherited=inherited,
    )


@dataclass(frozen=True, eq=False)
class _EarlierEstimates:
    """The propensity and the earlier lags as a `Nuisance`, whose scores are their influences."""

    model: TreatmentModel
    blips: list[Coefficients]
    later: Any

    def scores(self, chunk: Panel) -> Array:
        assert chunk.inherited is not None
        return chunk.inherited

    def information(self, chunk: Panel) -> None:
        """None, as the scores need no further scaling."""

    def sensitivity(self, chunk: Panel, equation: Equation, weighed: Array) -> Array:
        """Minus the derivative of D' r in the propensity's coefficients, then in each psi_l."""
        pulled = weighted(equation.instruments(chunk), equation.blip_slopes(chunk))
        in_propensity = self.model.sensitivity(chunk, equation, weighed)
        return np.hstack([in_propensity, self.through_blips(chunk, pulled)])

    def through_blips(self, chunk: Panel, slopes: Array) -> Array:
        """From each row's slopes in the blips taken off its outcome, their sum's in each psi_l."""
        treated = (table.stack(chunk.columns, chunk.treatment - self.later) for table in self.blips)
        steps = range(len(self.blips), 0, -1)  # a chunk's last rows have no pair, and so no slope
        return np.hstack([slopes[:, :-k] @ x[:, k:].T for k, x in zip(steps, treated, strict=True)])


def _extent(panel: Panel) -> tuple[float, int]:
    return panel.time.max(initial=-np.inf), panel.sizes.max(initial=0)


def _continuation_sums(
    chunk: Panel, lag: int, max_gap: float | None, end: float, most: int
) -> tuple[Array, Array]:
    finished = chunk.spread((chunk.time[chunk.starts[1:] - 1] == end) | (chunk.sizes == most))
    is_due = ~finished | (chunk.positions < chunk.spread(chunk.sizes) - lag)
    paired = _ahead(chunk.weights, lag) * paired_rows(chunk, lag, max_gap)
    weights = np.array([paired, chunk.weights * is_due])
    sums = np.array([chunk.units.subject_sums(weights * each) for each in chunk.treatment_residual])
    moments = [sums.sum(axis=2)[:, None], sums @ sums.swapaxes(1, 2)]
    return weights.sum(axis=1), np.concatenate(moments, axis=1)


def _attrition(
    panels: Partitions[Panel], unavailable: int, lag: int, max_gap: float | None
) -> list[Finding]:
    """Test sum (A - pi)(the pair's weight - c the row's) = 0, with c the ratio of their totals.

    It fails if treatment decides which rows have a later outcome, and the weights do not undo that.
    The last visits of those who finished the study have no later one due, and do not count.
    """
    end, most = np.max(panels.gather(_extent), axis=0)
    (paired, due), sums = sum_chunks(panels, _continuation_sums, lag, max_gap, end, most)
    change = np.array([1, -paired / due])
    variances = np.maximum(sums[:, 1:] @ change @ change, 1e-12 * sums[:, 2, 1])
    score = np.max(np.abs(sums[:, 0] @ change) / np.sqrt(variances))
    if unavailable and score > _UNAVAILABLE:
        raise EstimationError(
            "Treatment predicts whether the later visit has a weight of 0 or is missing, so the "
            "pairs that remain would give biased effects. If weights of 0 mark visits that were "
            "unavailable for treatment, keep those rows instead, with propensity_scores of 0."
        )
    if score > _ATTRITION:
        message = (
            "Treatment predicts whether the later visit is in the data, which can bias delayed "
            "effects. Weight for dropout with dropout_weights()."
        )
        return [warning(AttritionWarning, "attrition", message)]
    message = (
        "Visits with a weight of 0 break the pairs, which assumes that treatment does not affect "
        "later availability. Keeping them, with propensity_scores of 0, assumes nothing."
    )
    return [remark("unavailable", message)] * bool(unavailable)


class Lag(NamedTuple):
    """A lag's selection, the model behind its averages, and what its pairs show."""

    choice: Choice
    full: FullModel
    findings: list[Finding]


@contextmanager
def _at_lag(lag: int) -> Iterator[None]:
    try:
        yield
    except EstimationError as error:
        raise type(error)(f"At lag {lag}: {error}") from error


class _Chain:
    """The lags so far in one data set.

    A lag starts from the models as written, but keeps the columns that the earlier lags' blips use.
    Where the first fit gives some rows no weight, `seen` has the weights of their outcomes.
    """

    def __init__(self, first: FullModel, seen: Partitions[Panel] | None) -> None:
        self.base, self.full = first.stage.with_settings(struct=Independence()), first.flexible
        self.panels, self.inherited = self.base.treated.panels, inherited_influences(self.base)
        self.seen = seen or self.panels
        self.blips: list[tuple[Equation, Array]] = []

    def next_stage(self, max_gap: float | None, later: Any) -> Stage:
        full, blips = self.full, self.blips
        equation, design = full.stage.products.equation, full.stage.design
        blip = equation.coefficients.blip
        blips.append((equation.restricted(blip), full.params[blip]))
        self.inherited = stacked(self.inherited, full.sandwich.on_blip(full.influences))
        if design.written is not None:
            design, self.panels = design.restarted(), self.panels.map(design.complete)
        rows = self.panels.pair(self.inherited).pair(self.seen)
        tables = [each.coefficients for each, _ in blips]
        nuisance = _EarlierEstimates(self.base.treated.model, tables, later)
        return self.base.with_rows(design, rows.map(_lagged, list(blips), max_gap, later), nuisance)


def later_lags(
    fitted: FittedModel,
    firsts: list[FullModel],
    lags: int,
    max_gap: float | None,
    later: Any = 0.0,
    seen: list[Partitions[Panel]] | None = None,
) -> Iterator[list[Lag]]:
    """Each later lag in each imputation, with the treatments in between set to `later`."""
    chains = [_Chain(first, seen[k] if seen else None) for k, first in enumerate(firsts)]
    method = firsts[0].method
    if method.cov_type == "paper":  # it has no form for an estimate that builds on others
        method = replace(method, cov_type="robust")
    for lag in range(1, lags + 1):
        stages = [chain.next_stage(max_gap, later) for chain in chains]
        with _at_lag(lag):
            findings = _attrition(chains[0].seen, fitted.design.n_unweighted, lag, max_gap)
            choices = repeat(replace(fitted, method=method), stages)
            for chain, choice in zip(chains, choices, strict=True):
                chain.full = choice.full_model.flexible
        yield [Lag(choice, choice.full_model.flexible, findings) for choice in choices]


def confounded_lags(stage: Stage) -> list[Finding]:
    if not stage.course.lacks_last_treatment:
        return []
    message = (
        f"{follows_the_past(stage)}. If it has a lasting effect, each lag takes in the effects "
        "of those, and is biased. Adjust for them; see add_lags."
    )
    return [warning(PropensityScoreWarning, "confounded-lags", message)]


def first_lag(analysis: Analysis) -> tuple[FittedModel, list[FullModel]]:
    """The fit at lag 0. A delayed effect is feedback, which biases the "gee" weighting."""
    fitted, stages = analysis.fitted, analysis.stages
    if stages[0].weighting != "gee" or is_diagonal(stages[0].settings.struct):
        return fitted, [version.full for version in analysis.versions]
    stages = [each.as_written().with_settings(weighting="sequential") for each in stages]
    choices = repeat(fitted, [stage.safely_weighted() for stage in stages], refit=True)
    again = concluded(fitted, choices)
    message = f"Lag 0 was fitted with the {again.weighting!r} weighting, as lags bias 'gee'."
    again.findings.append(remark("lag-0-weighting", message))
    return again, [choice.full_model for choice in choices]


def _check_reach(stage: Stage, lags: int, max_gap: float | None) -> None:
    needed = max(MIN_SUBJECTS, len(stage.design.blip) + 1)
    if (count := stage.panels.total(reach, lags, max_gap)) < needed:
        raise EstimationError(
            f"Too few subjects reach lag {lags}: {count} have {lags + 1} visits in a row"
            f"{' within max_gap' * (max_gap is not None)}, and it needs {needed}. Ask for fewer "
            "lags."
        )


def check_dropped_rows(design: Design) -> None:
    if design.from_format_1 and design.n_missing + design.n_unweighted:
        raise EstimationError(
            "These results were saved without a record of where rows were dropped, which a "
            "lag must not skip over. Fit the model again."
        )


def estimate_delays(analysis: Analysis, lags: int, max_gap: float | None) -> Delays:
    design = analysis.fitted.design
    check_dropped_rows(design)
    if lags:
        if analysis.stages[0].course.never_changes:
            raise EstimationError(
                f"The treatment {design.treatment.name!r} never changes within a subject, so one "
                "visit's treatment cannot be told from the next's, and it has no delayed effects. "
                "For the effect over time, use average_effect(by=) with the time."
            )
        _check_reach(analysis.stages[0], lags, max_gap)
    (first, fulls), contrasts = first_lag(analysis), read_contrasts(design, None)
    fits = [first]
    n_rows = [fulls[0].stage.products.n_rows]
    doubts = confounded_lags(fulls[0].stage)
    means = [means_of(full.flexible, contrasts) for full in fulls]
    for number, each in enumerate(later_lags(first, fulls, lags, max_gap), 1):
        with _at_lag(number):
            fits.append(concluded(first, [lag.choice for lag in each]))
        fits[-1].findings.extend([*each[0].findings, *doubts, *each[0].full.remarks])
        n_rows.append(each[0].full.stage.products.n_rows)
        means = [
            m.joined(means_of(lag.full, contrasts)) for m, lag in zip(means, each, strict=True)
        ]
    # A cumulative effect compares totals over the lags: for a ratio, that is not their product.
    totals = [m.combined(np.kron(np.tri(lags + 1), np.eye(2 * len(contrasts)))) for m in means]
    effects = partial(effects_of, fulls[0].sandwich.equation)
    return Delays(fits, n_rows, pooled(map(effects, means)), pooled(map(effects, totals)), max_gap)
