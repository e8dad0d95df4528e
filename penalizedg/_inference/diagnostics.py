"""Findings that do not stop a fit but that its reader must know."""

import numpy as np
from scipy.special import logit

from .._correlation.base import WorkingCorrelation
from .._correlation.choose import struct_findings
from .._correlation.held import Held
from .._data.panel import Panel, sum_chunks
from .._selection.problem import Problem
from .._selection.select import Selection
from .._snmm.products import CrossProducts
from .._snmm.treatment import TreatmentModel
from .._utils import warnings as _warnings
from .._utils.checks import Array, quoted
from .._utils.warnings import Finding

_POOR_OVERLAP = 0.25  # standard errors are then twice those of a trial of the same size
_NEAR_CERTAIN, _MANY_CERTAIN = 1e-3, 0.10
_HANDFUL = 7
# Correct probabilities lose to their complements by this log likelihood once in a million times.
_REVERSED = 14
_MISCALIBRATED = 6  # standard errors between the mean propensity and the share treated
_HELD = (
    "The working correlation did not settle, so it is held at its estimate from the independence "
    "fit."
)
_REPAIRED = "The estimated working correlation was not safely positive definite and was repaired."


def _overlap_sums(chunk: Panel, model: TreatmentModel) -> Array:
    variance = model.variances(chunk)[0]
    return (
        np.array([np.ones(chunk.n_rows), chunk.treatment[0], variance, variance < _NEAR_CERTAIN])
        @ chunk.weights
    )


def diagnose(problem: Problem, working: WorkingCorrelation, selection: Selection) -> list[Finding]:
    products, path, found = problem.products, selection.path, list(problem.design.findings)
    found += struct_findings(problem.options.struct, products)

    def add(category: type[Warning], message: str) -> None:
        found.append(Finding(category.__name__, message))

    weight, treated, variance, certain = sum_chunks(
        products.panels, _overlap_sums, products.treatment_model
    )
    overlap, near_certain = variance / (treated * (1 - treated / weight)), certain / weight
    if overlap < _POOR_OVERLAP or near_certain > _MANY_CERTAIN:
        add(
            _warnings.OverlapWarning,
            f"Poor overlap: the propensity explains {1 - overlap:.0%} of the treatment's "
            f"variance, and is within {_NEAR_CERTAIN} of 0 or 1 in {near_certain:.0%} of "
            "rows. The estimates rest on the rows where either treatment was plausible.",
        )
    if not len(products.treatment_model.params) and (mismatch := _mismatch(problem)):
        add(_warnings.PropensityScoreWarning, mismatch)
    if isinstance(working, Held) or selection.fit.repaired[0]:
        add(
            _warnings.CorrelationRepairWarning,
            f"{_HELD if isinstance(working, Held) else _REPAIRED} This can cost precision; a "
            "simpler cov_struct may suit the data better.",
        )
    if sparse := _sparse_modifiers(products, selection.kept):
        add(
            _warnings.SparseModifierWarning,
            f"A handful of subjects, in effect fewer than {_HANDFUL}, carry the estimate for "
            f"{quoted(sparse)}. Its standard error is not reliable.",
        )
    if failed := np.count_nonzero(~path.converged):
        add(
            _warnings.PathConvergenceWarning,
            f"{failed} of {len(path.converged)} penalty weights did not converge and were left "
            "out of the choice; see dric_path. Raising maxiter may help.",
        )
    if problem.design.outcome.name in problem.design.two_valued:
        add(
            _warnings.BinaryOutcomeWarning,
            f"The outcome {problem.design.outcome.name!r} looks binary. The model is linear, so "
            "effects are risk differences, and fitted values can leave the outcome's range.",
        )
    return found


def _agreement(chunk: Panel) -> Array:
    by_subject = chunk.subject_sums(chunk.weights * chunk.treatment_residual[0])
    # How much better one minus the propensities predicts the treatment, in log likelihood.
    reversal = logit(np.clip(np.abs(chunk.treatment_residual[0]), 1e-12, 1 - 1e-12)).sum()
    totals = [chunk.weights.sum(), chunk.weights @ chunk.treatment[0]]
    return np.array([*totals, by_subject.sum(), by_subject @ by_subject, reversal])


def _mismatch(problem: Problem) -> str | None:
    """What is amiss with propensities that the package did not fit by maximum likelihood."""
    products, (reference, level) = problem.products, problem.design.treatment.levels
    weight, treated, excess, squares, reversal = sum_chunks(products.panels, _agreement)
    spread = squares - excess**2 / products.n_subjects
    is_off = excess**2 > _MISCALIBRATED**2 * max(spread, weight / 100)
    if not is_off and reversal <= _REVERSED:
        return None
    advice = "Does the classifier reweight its classes, as class_weight does?"
    if problem.options.known_scores:
        advice = (
            f"Are they probabilities of {reference!r} instead? Or are there rows where treatment "
            "was unavailable, which need weights=?"
        )
    return (
        "The propensities do not match the treatments: they average "
        f"{(treated - excess) / weight:.0%}, and {treated / weight:.0%} of rows have {level!r}. "
        f"This can bias the effects. {advice}"
    )


def _information_shares(chunk: Panel, columns: Array, centres: Array) -> Array:
    deviations = (chunk.columns[columns] - centres[:, None]) * chunk.treatment_residual[0]
    shares = chunk.subject_sums(chunk.weights * deviations**2)
    return np.array([shares.sum(axis=1), (shares**2).sum(axis=1)])


def _sparse_modifiers(products: CrossProducts, kept: Array) -> list[str]:
    """The kept modifiers whose information has a small effective number of subjects."""
    table = products.coefficients
    columns = table.columns[np.intersect1d(kept, table.modifiers)]
    if not len(columns):
        return []
    total, squares = sum_chunks(
        products.panels, _information_shares, columns, products.means[columns]
    )
    return table.design.names(columns[total**2 < _HANDFUL * squares])
