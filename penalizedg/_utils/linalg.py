"""Small-matrix helpers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .checks import Array
from .errors import EstimationError

# A column is redundant when earlier ones leave less than this share of its sum of squares.
REDUNDANT = 1e-10


def _on_data(function: Any) -> Callable[..., Array]:
    """NumPy has one class of error for a singular matrix, which data cause, and a wrong shape."""

    def guarded(*arrays: Array) -> Array:
        try:
            return function(*arrays)
        except np.linalg.LinAlgError as error:
            if "dimension" in str(error):
                raise
            raise EstimationError(
                "The estimating equations are singular, so the data cannot tell some terms "
                "apart. Use fewer terms, or the independence structure."
            ) from error

    return guarded


solve, invert, cholesky = map(_on_data, (np.linalg.solve, np.linalg.inv, np.linalg.cholesky))


def times_weights(values: Array, weights: Array, out: Array | None = None) -> Array:
    """`values` times each row's weight. Weights that are all 1, as is usual, cost nothing."""
    return values if np.all(weights == 1) else np.multiply(values, weights, out=out)


def gram(values: Array, weights: Array | None = None) -> Array:
    """Weighted cross-products of `values`, shaped (columns, rows)."""
    if weights is None:
        return values @ values.T
    if len(weights) and weights[0] == weights[-1] and np.all(weights == weights[0]):
        return weights[0] * (values @ values.T)
    return gram(values * np.sqrt(weights))


def solve_vectors(matrices: Array, vectors: Array) -> Array:
    """Solve a stack of systems that each have one right-hand side."""
    return solve(matrices, vectors[..., None])[..., 0]


def apply_matrices(matrices: Array, vectors: Array) -> Array:
    """Multiply each vector of a stack by its matrix."""
    return (matrices @ vectors[..., None])[..., 0]


def row_dots(left: Array, right: Array) -> Array:
    return np.einsum("ki,ki->k", left, right)


def quadratic_forms(matrix: Array, vectors: Array) -> Array:
    """``v @ matrix @ v`` for each row ``v`` of `vectors`."""
    return np.einsum("...i,...i->...", vectors @ matrix, vectors)


def to_correlation(matrices: Array) -> Array:
    spread = np.sqrt(np.einsum("...ii->...i", matrices))
    return matrices / (spread[..., :, None] * spread[..., None, :])


def independent_columns(products: Array, reference: Array | None = None) -> Array:
    """Mark the columns that earlier ones do not span, so that later duplicates go, as in R.

    What is left of a column is compared with `reference`, by default its own sum of squares.
    """
    floor = REDUNDANT * (np.diag(products) if reference is None else reference)
    try:
        if np.all(np.diag(np.linalg.cholesky(products)) ** 2 > floor):
            return np.ones(len(products), dtype=bool)
    except np.linalg.LinAlgError:
        pass
    factor = np.zeros_like(products)
    for k in range(len(products)):
        left = products[k:, k] - factor[k:, :k] @ factor[k, :k]
        if left[0] > floor[k]:
            factor[k:, k] = left / np.sqrt(left[0])
    return np.diag(factor) > 0


def clearly_needed(
    params: Array, inverse: Array, covariance: Array, places: Array, z: float
) -> Array:
    """Which of a regression's `places` are over `z` standard errors. `inverse` is its bread's.

    The weakest leaves first, and the rest take up its part, since like ones hide each other.
    """
    block, is_kept = np.ix_(places, places), np.ones(len(places), dtype=bool)
    slopes, inverse, covariance = params[places], inverse[block], covariance[block]
    floor = REDUNDANT * np.diag(inverse).max(initial=0)
    while is_kept.any():
        is_free = np.diag(inverse) > floor
        scores = is_free * np.abs(slopes) / np.sqrt(np.diag(covariance).clip(1e-300))
        if scores[k := np.where(is_kept, scores, np.inf).argmin()] > z:
            break
        without, is_kept[k] = np.eye(len(places)), False
        if is_free[k]:
            without[:, k] -= inverse[:, k] / inverse[k, k]
        slopes, inverse = without @ slopes, without @ inverse
        covariance = without @ covariance @ without.T
    return is_kept


def wald_statistic(estimate: Array, covariance: Array) -> float:
    """The quadratic form of `estimate` in its inverse covariance, whatever the units."""
    scores = estimate / np.sqrt(np.diag(covariance))
    return float(scores @ solve(to_correlation(covariance), scores))


def steady(information: Array) -> Array:
    """Keep an information matrix invertible when separated rows have emptied a direction."""
    return information + np.diag(1e-14 * np.diag(information) + 1e-300)
