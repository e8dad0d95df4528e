"""Intervals for the selected terms that hold although the data chose them."""

from typing import Any

import numpy as np
from scipy import stats

from .._correlation.base import WorkingCorrelation
from .._utils.checks import Array
from .._utils.linalg import to_correlation
from .sandwich import Sandwich

METHODS = ("simultaneous", "one_step")
_DRAWS = 200_000  # the critical value's Monte Carlo error is then about 0.003
_BATCH = 10_000


def one_step(working: WorkingCorrelation, params: Array) -> tuple[Array, Array]:
    """One Newton step of the full, unpenalized equations from `params`, and its covariance.

    Given the working correlation the equations are linear, so the step solves them.
    """
    (matrix,) = working.systems(params[None]).matrices
    stepped = np.linalg.solve(matrix[:, :-1], matrix[:, -1])
    sandwich = Sandwich(working, stepped, np.arange(len(params)), anchor=params)
    return stepped, sandwich.covariance("bias_reduced")


def max_z(covariance: Array, observed: Array, alpha: float, rng: Any) -> tuple[float, Array]:
    """The critical value of the largest |z| over all terms, and p-values for `observed` |z|."""
    values, vectors = np.linalg.eigh(to_correlation(covariance))
    # The symmetric root does not depend on the signs that eigh happens to choose.
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    generator = np.random.default_rng(0 if rng is None else rng)
    batches = (generator.standard_normal((_BATCH, len(root))) for _ in range(_DRAWS // _BATCH))
    largest = np.sort(np.concatenate([np.abs(batch @ root).max(axis=1) for batch in batches]))
    exceeding = (_DRAWS - np.searchsorted(largest, observed) + 1) / (_DRAWS + 1)
    # One term alone and Bonferroni bound the answer, and take over where the draws run out.
    single = 2 * stats.norm.sf(observed)
    least, most = stats.norm.isf([alpha / 2, alpha / 2 / len(root)])
    critical = (
        np.clip(np.quantile(largest, 1 - alpha), least, most) if alpha * _DRAWS > 50 else most
    )
    return float(critical), np.clip(exceeding, single, single * len(root))
