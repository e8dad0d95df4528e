"""Findings that do not stop a fit but that its reader must know."""

from collections.abc import Iterator

import numpy as np
from scipy.special import logit

from .._correlation.choose import struct_findings
from .._data.panel import Panel, sum_chunks
from .._selection.problem import Problem
from .._selection.select import Selection
from .._snmm.events import event_sums
from .._snmm.products import CrossProducts
from .._snmm.treatment import with_reference
from .._utils import warnings as _warnings
from .._utils.checks import Array, quoted
from .._utils.warnings import Finding
from .evidence import STRONG, TermEvidence

_POOR_OVERLAP = 0.2  # standard errors are then over twice those of a trial of the same size
# A - pi gives a row whose treatment was nearly certain nearly no weight, so such rows do no harm
# until they are most of the data. A tenth of them is worth a remark. So is a warning, if their
# treatment was certain to within the fit's precision, as with a contraindication.
_NEAR_CERTAIN, _CERTAIN = 1e-3, 1e-9
_SOME, _MOST = 0.1, 0.5
_HANDFUL = 7
# Correct probabilities lose to their complements by this log likelihood once in a million times.
_REVERSED = 14
_MISCALIBRATED = 6  # standard errors between the mean propensity and the share treated
_EVENTS_PER_TERM = 10  # the usual rule for ratio models, asked of the arm with the fewest
_HELD = (
    "The working correlation did not settle, so it is held at its estimate from the independence "
    "fit."
)
_REPAIRED = "The estimated working correlation was not safely positive definite and was repaired."

Findings = Iterator[tuple[type, str]]


def diagnose(problem: Problem, selection: Selection, unsettled: bool) -> list[Finding]:
    """`unsettled` says that the structure is held although the fit meant to iterate it."""
    products = problem.products
    found = (
        *_overlap(products),
        *_mismatch(problem),
        *_structure(selection, unsettled),
        *_sparse_modifiers(products, selection.kept),
        *_convergence(selection),
        *_outcome(products),
    )
    doubts = [*problem.design.findings, *struct_findings(problem.options.struct, products)]
    return [*doubts, *(Finding(kind.__name__, text) for kind, text in found)]


def dropped_modifiers(evidence: TermEvidence) -> list[Finding]:
    if not (missed := evidence.missed()):
        return []
    message = (
        f"The penalty dropped {quoted(missed)} despite strong evidence of effect modification "
        f"(adjusted p < {STRONG}); see results.evidence. fit_adaptive() selects by that evidence."
    )
    return [Finding(_warnings.DroppedModifierWarning.__name__, message)]


def _dose_sums(chunk: Panel) -> Array:
    dose, residual = chunk.treatment[0], chunk.treatment_residual[0]
    return np.array([np.ones(chunk.n_rows), dose, dose**2, residual**2]) @ chunk.weights


def _arm_sums(chunk: Panel) -> tuple[Array, Array]:
    assert chunk.propensity is not None
    chances = with_reference(chunk.propensity)
    variances = chances * (1 - chances)
    rows = np.array(
        [np.ones(chunk.n_rows), *(variances.min(axis=0) < [[_NEAR_CERTAIN], [_CERTAIN]])]
    )
    arms = np.array([with_reference(chunk.treatment), variances])
    return rows @ chunk.weights, arms @ chunk.weights


def _overlap(products: CrossProducts) -> Findings:
    """Overlap is the share of the treatment's variance that the propensity leaves."""
    if products.coefficients.design.treatment.kind == "dose":
        weight, total, squares, unexplained = sum_chunks(products.panels, _dose_sums)
        if (overlap := unexplained / (squares - total**2 / weight)) < _POOR_OVERLAP:
            yield (
                _warnings.OverlapWarning,
                f"Poor overlap: the propensity explains {1 - overlap:.0%} of the dose's variance. "
                "The estimates rest on the small differences between similar rows' doses.",
            )
        return
    (weight, nearly, certain), (treated, variance) = sum_chunks(products.panels, _arm_sums)
    overlap, near_certain = np.min(variance / (treated * (1 - treated / weight))), nearly / weight
    if overlap < _POOR_OVERLAP or near_certain > _MOST or certain / weight > _SOME:
        yield (
            _warnings.OverlapWarning,
            f"Poor overlap: the propensity explains {1 - overlap:.0%} of the treatment's "
            f"variance, and is within {_NEAR_CERTAIN} of 0 or 1 in {near_certain:.0%} of rows. "
            f"The estimates rest on the rows where {'either' if len(treated) == 2 else 'each'} "
            "treatment was plausible.",
        )
    elif near_certain > _SOME:
        yield (
            _warnings.Remark,
            f"The propensity is within {_NEAR_CERTAIN} of 0 or 1 in {near_certain:.0%} of rows. "
            "Their effects, and so their share of the average, are extrapolated from the others.",
        )


def _agreement(chunk: Panel) -> Array:
    residuals = chunk.treatment_residual
    by_subject = chunk.subject_sums(chunk.weights * residuals)
    # How much better one minus the propensities predicts the treatment, in log likelihood.
    reversal = logit(np.clip(np.abs(residuals), 1e-12, 1 - 1e-12)).sum(axis=1)
    weight, treated = np.full(len(residuals), chunk.weights.sum()), chunk.treatment @ chunk.weights
    return np.array(
        [weight, treated, by_subject.sum(axis=1), np.sum(by_subject**2, axis=1), reversal]
    )


def _mismatch(problem: Problem) -> Findings:
    """What is amiss with propensities that the package did not fit itself."""
    products, design = problem.products, problem.design
    if len(products.treatment_model.params):
        return
    weight, treated, excess, squares, reversal = sum_chunks(products.panels, _agreement)
    spread = squares - excess**2 / products.n_subjects
    is_off = excess**2 > _MISCALIBRATED**2 * np.maximum(spread, weight / 100)
    if not (is_off.any() or (design.treatment.kind == "binary" and reversal[0] > _REVERSED)):
        return
    k, levels = int(is_off.argmax()), design.treatment.levels
    given, seen = (treated - excess)[k] / weight[k], treated[k] / weight[k]
    advice = "Does the classifier reweight its classes, as class_weight does?"
    if design.treatment.kind == "dose":
        column = design.treatment_columns[k]
        facts = f"{given * column.unit:.3g}, and {column.name!r} averages {seen * column.unit:.3g}"
        advice = "They must be the dose's mean given the history, in its own units."
    else:
        facts = f"{given:.0%}, and {seen:.0%} of rows have {levels[k + 1]!r}"
        if problem.options.known_scores:
            other = repr(levels[0]) if len(levels) == 2 else "another arm"
            advice = (
                f"Are they probabilities of {other} instead? Or are there rows where treatment "
                "was unavailable, which need weights=?"
            )
    yield (
        _warnings.PropensityScoreWarning,
        f"The propensities do not match the treatments: they average {facts}. This can bias the "
        f"effects. {advice}",
    )


def _structure(selection: Selection, unsettled: bool) -> Findings:
    if unsettled or selection.fit.repaired[0]:
        yield (
            _warnings.CorrelationRepairWarning,
            f"{_HELD if unsettled else _REPAIRED} This can cost precision; a simpler cov_struct "
            "may suit the data better.",
        )


def _convergence(selection: Selection) -> Findings:
    converged = selection.path.converged
    if failed := np.count_nonzero(~converged):
        yield (
            _warnings.PathConvergenceWarning,
            f"{failed} of {len(converged)} penalty weights did not converge and were left "
            "out of the choice; see dric_path. Raising maxiter may help.",
        )


def _outcome(products: CrossProducts) -> Findings:
    design = products.coefficients.design
    if design.link == "log":
        events = event_sums(design, products.panels)[design.blip[0]]
        terms = len(design.blip) // max(len(events) - 1, 1)
        if events.min() < _EVENTS_PER_TERM * terms:
            yield (
                _warnings.FewEventsWarning,
                f"Few events: {events.min():.0f} rows have one"
                f"{' in the arm with the fewest' * (len(events) > 1)}, for {terms} blip term(s). "
                f"With under {_EVENTS_PER_TERM} for each, ratios can be biased and modifiers are "
                "seldom found. Use fewer candidates.",
            )
    elif design.outcome.name in design.two_valued:
        yield (
            _warnings.BinaryOutcomeWarning,
            f"The outcome {design.outcome.name!r} looks binary. The model is linear, so effects "
            "are risk differences, and fitted values can leave the outcome's range. For risk "
            "ratios, pass link='log'.",
        )


def _information_shares(chunk: Panel, columns: Array, treatments: Array, centres: Array) -> Array:
    deviations = (chunk.columns[columns] - centres[:, None]) * chunk.treatment_residual[treatments]
    shares = chunk.subject_sums(chunk.weights * deviations**2)
    return np.array([shares.sum(axis=1), (shares**2).sum(axis=1)])


def _sparse_modifiers(products: CrossProducts, kept: Array) -> Findings:
    """The kept modifiers whose information has a small effective number of subjects."""
    table = products.coefficients
    if not len(own := np.intersect1d(kept, table.modifiers)):
        return
    columns = table.columns[own]
    total, squares = sum_chunks(
        products.panels,
        _information_shares,
        columns,
        table.treatments[own],
        products.means[columns],
    )
    if sparse := table.column_names(own[total**2 < _HANDFUL * squares]):
        yield (
            _warnings.SparseModifierWarning,
            f"A handful of subjects, in effect fewer than {_HANDFUL}, carry the estimate for "
            f"{quoted(sparse)}. Its standard error is not reliable.",
        )
