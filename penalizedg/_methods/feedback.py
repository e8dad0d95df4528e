"""A Hausman-type comparison of the "gee" and "sequential" weightings."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from .._data.panel import Panel
from .._stage.newton import Stopping
from .._stage.sandwich import Influence
from .._stage.stage import Stage
from .._utils.checks import Array
from .._utils.errors import EstimationError
from .._utils.linalg import gram, to_correlation
from .._utils.pooling import joint_test

WEIGHTINGS = ["gee", "sequential"]


class Feedback(NamedTuple):
    """`params` has the coefficients under each of the `WEIGHTINGS`."""

    statistic: float
    df: int
    pvalue: float
    params: Array


def _difference_products(chunk: Panel, first: Influence, second: Influence, blip: Array) -> Array:
    return gram((first(chunk) - second(chunk))[blip])


def _gaps(stage: Stage, kept: Array, stopping: Stopping, frozen: bool) -> tuple[list[Array], Array]:
    """The coefficients under each weighting, and the covariance of the blips' difference."""
    each = [stage.with_settings(weighting=weighting) for weighting in WEIGHTINGS]
    first, second = (
        one.run(partial(one.solve, kept=kept, stopping=stopping), frozen) for one in each
    )
    influences = (first.sandwich.influence, second.sandwich.influence)
    blip = first.sandwich.equation.coefficients.blip
    covariance = first.sandwich.sum(_difference_products, *influences, blip)
    return [first.params, second.params], covariance


def compare_weightings(
    stages: list[Stage], kept: Array, stopping: Stopping, frozen: bool
) -> Feedback:
    """The unpenalized fits on the coefficients `kept`, pooled over any imputations."""
    gaps = [_gaps(stage, kept, stopping, frozen) for stage in stages]
    params, covariances = map(np.array, zip(*gaps, strict=True))
    blip = np.intersect1d(kept, stages[0].products.coefficients.blip)
    within = covariances.mean(axis=0)
    if not np.all(np.diag(within) > 1e-24):
        raise EstimationError(
            "The two weightings coincide here, as the working correlation is zero; "
            "there is nothing to test."
        )
    # Only the directions in which the two can differ are tested.
    sizes, axes = np.linalg.eigh(to_correlation(within))
    axes = axes[:, sizes > len(sizes) * np.finfo(float).eps * sizes[-1]]
    axes, df = axes / np.sqrt(np.diag(within))[:, None], axes.shape[1]
    test = joint_test((params[:, 0] - params[:, 1])[:, blip] @ axes, axes.T @ covariances @ axes)
    pvalue = stats.f.sf(test.statistic, df, test.df)
    return Feedback(df * test.statistic, df, float(pvalue), params.mean(axis=0))
