"""Findings that do not stop a fit but that its reader must know."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from . import _warnings
from ._cohort import NEAR_CERTAIN, Cohort
from ._common import Array, quoted
from ._fitting import Problem, Selection
from ._panel import Panel, sum_chunks
from ._working.base import Working
from ._working.held import Held

_POOR_OVERLAP = 0.25
_MANY_CERTAIN = 0.10
_HANDFUL = 7
# Correct probabilities lose to their complements by this log likelihood once in a million times.
_REVERSED = 14
_MISCALIBRATED = 6  # standard errors between the mean propensity and the share treated


class Finding(NamedTuple):
    """A message, and the name of the warning category that it is given under."""

    category: str
    message: str


def diagnose(problem: Problem, working: Working, selection: Selection) -> list[Finding]:
    cohort, path, found = problem.cohort, selection.path, []

    def add(category: type[Warning], message: str) -> None:
        found.append(Finding(category.__name__, message))

    if cohort.overlap < _POOR_OVERLAP or cohort.near_certain > _MANY_CERTAIN:
        add(
            _warnings.OverlapWarning,
            f"Poor overlap: the propensity explains {1 - cohort.overlap:.0%} of the treatment's "
            f"variance, and is within {NEAR_CERTAIN} of 0 or 1 in {cohort.near_certain:.0%} of "
            "rows. The estimates rest on the rows where either treatment was plausible.",
        )
    if cohort.propensity_params is None and (mismatch := _mismatch(problem)):
        add(_warnings.PropensityScoreWarning, mismatch)
    if isinstance(working, Held):
        add(
            _warnings.CorrelationRepairWarning,
            "The working correlation did not settle, so it is held at its estimate from the "
            "independence fit. This can cost precision; a simpler cov_struct may suit the data "
            "better.",
        )
    elif selection.fit.repaired[0]:
        add(
            _warnings.CorrelationRepairWarning,
            "The estimated working correlation was not safely positive definite and was "
            "repaired. This can cost precision; a simpler cov_struct may suit the data better.",
        )
    if sparse := _sparse_modifiers(cohort, selection.kept):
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
    by_subject = chunk.subject_sums(chunk.weights * chunk.surprise)
    # How much better one minus the propensities predicts the treatment, in log likelihood.
    reversal = logit(np.clip(np.abs(chunk.surprise), 1e-12, 1 - 1e-12)).sum()
    totals = [chunk.weights.sum(), chunk.weights @ chunk.treated]
    return np.array([*totals, by_subject.sum(), by_subject @ by_subject, reversal])


def _mismatch(problem: Problem) -> str | None:
    """What is amiss with propensities that the package did not fit by maximum likelihood."""
    cohort, (reference, level) = problem.cohort, problem.design.treatment.levels
    weight, treated, excess, squares, reversal = sum_chunks(cohort.panels, _agreement)
    spread = squares - excess**2 / cohort.n_subjects
    is_off = excess**2 > _MISCALIBRATED**2 * max(spread, weight / 100)
    if not is_off and reversal <= _REVERSED:
        return None
    advice = "Does the classifier reweight its classes, as class_weight does?"
    if problem.settings.known_scores:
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
    deviations = (chunk.columns[columns] - centres[:, None]) * chunk.surprise
    shares = chunk.subject_sums(chunk.weights * deviations**2)
    return np.array([shares.sum(axis=1), (shares**2).sum(axis=1)])


def _sparse_modifiers(cohort: Cohort, kept: Array) -> list[str]:
    """The kept modifiers whose information has a small effective number of subjects."""
    layout = cohort.layout
    which = kept[len(layout.free) + 1 :] - len(layout.free)
    if not len(which):
        return []
    columns = layout.blip[which]
    total, squares = sum_chunks(
        cohort.panels, _information_shares, columns, cohort.blip_means[which]
    )
    return layout.names(columns[total**2 < _HANDFUL * squares])
