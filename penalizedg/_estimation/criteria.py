"""Criteria that choose among the fits on a path."""

from __future__ import annotations

import numpy as np

from .._cohort import Cohort, residual_vectors
from .._common import Array
from .._linalg import quadratic_forms, wald_statistic
from .solver import Solutions


def dric(cohort: Cohort, path: Solutions) -> Array:
    """The doubly robust information criterion, on the stored scale of the outcome."""
    n = cohort.n_subjects
    price = np.log(np.log(n)) * np.log(cohort.layout.n_params)
    loss = quadratic_forms(cohort.loss, residual_vectors(path.params))
    return np.log(loss) + price * path.df / n


def wald(supports: Array, estimate: Array, covariance: Array, n_subjects: int) -> Array:
    """Score each support by the full model's evidence for the candidates that it drops."""
    price = np.log(n_subjects) + 2 * np.log(max(len(estimate), 1))
    distinct, which = np.unique(supports, axis=0, return_inverse=True)
    evidence = [wald_statistic(estimate[~s], covariance[np.ix_(~s, ~s)]) for s in distinct]
    return (np.array(evidence) + price * distinct.sum(axis=1))[which.ravel()]


def choose(path: Solutions, scores: Array) -> int:
    """The converged fit with the least score. Ties go to the least shrunk, then the largest weight."""
    scores = np.where(path.converged, scores, np.inf)
    tied = np.flatnonzero(scores <= scores.min() + 1e-12)
    return int(tied[np.lexsort((-path.pen_wt[tied], -path.df[tied]))[0]])
