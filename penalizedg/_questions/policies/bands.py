"""The largest of several correlated normal scores, which a uniform band and a joint test go by."""

import numpy as np
from scipy.special import ndtr, stdtr

from ..._utils.checks import Array
from ..._utils.linalg import to_correlation

_DRAWS, _AT_ONCE = 20_000, 2_000  # a band's width is then good to about half a percent


def _least_pvalues(covariance: Array) -> Array:
    """The draws are fixed, as the points of a rule for integrals are."""
    values, vectors = np.linalg.eigh(to_correlation(covariance))
    root, rng = vectors * np.sqrt(values.clip(0)) @ vectors.T, np.random.default_rng(0)
    blocks = (rng.normal(size=(_AT_ONCE, len(root))) @ root for _ in range(_DRAWS // _AT_ONCE))
    return 2 * ndtr(-np.concatenate([np.abs(each).max(axis=1) for each in blocks]))


def _with_errors(covariance: Array) -> tuple[Array, Array]:
    places = np.flatnonzero(np.diag(covariance) > 0)
    return places, covariance[np.ix_(places, places)]


def uniform_alpha(covariance: Array, alpha: float) -> float:
    """The level of single intervals that all cover together with the chance 1 - alpha."""
    places, covariance = _with_errors(covariance)
    if len(places) < 2:
        return alpha
    return float(
        np.clip(np.quantile(_least_pvalues(covariance), alpha), alpha / len(places), alpha)
    )


def largest_test(values: Array, covariance: Array, df: Array) -> tuple[float, float]:
    """The clearest value's t statistic, and its p-value among them all; NaN if there is none."""
    places, covariance = _with_errors(covariance)
    if not len(places):
        return np.nan, np.nan
    scores = values[places] / np.sqrt(np.diag(covariance))
    pvalues = 2 * stdtr(df[places], -np.abs(scores))
    k, pvalue = pvalues.argmin(), pvalues.min()
    if len(places) > 1:  # where the draws run out, Bonferroni's bound is close
        share = (1 + np.sum(_least_pvalues(covariance) <= pvalue)) / (1 + _DRAWS)
        pvalue = np.clip(share, pvalue, len(places) * pvalue)
    return float(scores[k]), float(pvalue)
