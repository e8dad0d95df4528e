"""A Hausman-type comparison of the "gee" and "sequential" weightings."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._correlation.choose import is_diagonal
from ..._data.panel import Panel
from ..._fitting.fitted import FittedModel
from ..._stage.sandwich import Influence
from ..._stage.stage import Stage
from ..._utils.checks import Array
from ..._utils.linalg import gram, to_correlation
from ..._utils.pooling import joint_test
from ..analysis import Analysis

_WEIGHTINGS = ["gee", "sequential"]


@dataclass(frozen=True, eq=False)
class FeedbackTest:
    """Whether the "gee" and "sequential" estimates of the blip differ.

    Attributes
    ----------
    statistic : float
        The Wald statistic of the difference.
    df : int
        Its chi-squared degrees of freedom, the number of blip terms compared. After imputation
        the p-value is that of an F test.
    pvalue : float
        A small value says that treatment affects later outcomes in a way that the
        treatment-free model misses, so that only "sequential" can be trusted.
    estimates : DataFrame
        Both unpenalized estimates, in the columns ``gee`` and ``sequential``.
    """

    statistic: float
    df: int
    pvalue: float
    estimates: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"Feedback test: chi2({self.df}) = {self.statistic:.2f}, p = {self.pvalue:.3g}\n"
            f"{self.estimates}"
        )


def _difference_products(chunk: Panel, first: Influence, second: Influence, blip: Array) -> Array:
    return gram((first(chunk) - second(chunk))[blip])


def _gaps(fitted: FittedModel, stage: Stage) -> tuple[list[Array], Array]:
    """The coefficients under each weighting, and the covariance of the blips' difference."""
    each = [stage.with_settings(weighting=weighting) for weighting in _WEIGHTINGS]
    terms: dict[str, Any] = {"kept": fitted.selection.kept, "stopping": fitted.method.stopping}
    first, second = (one.run(partial(one.solve, **terms), fitted.frozen) for one in each)
    influences = (first.sandwich.influence, second.sandwich.influence)
    blip = first.sandwich.equation.coefficients.blip
    covariance = first.sandwich.sum(_difference_products, *influences, blip)
    return [first.params, second.params], covariance


def feedback_test(analysis: Analysis) -> FeedbackTest:
    fitted, stage = analysis.fitted, analysis.stages[0]
    if is_diagonal(stage.settings.struct):
        raise ValueError(
            "Under independence the two weightings are the same, and feedback biases neither. "
            "Run feedback_test on a fit with a working correlation."
        )
    if stage.design.varying_weights or stage.design.study.dropout:
        raise ValueError(
            "feedback_test needs the 'gee' fit, which weights that vary within a subject rule out."
        )
    gaps = [_gaps(fitted, each) for each in analysis.stages]
    params, covariances = map(np.array, zip(*gaps, strict=True))
    blip, within = fitted.kept_blip, covariances.mean(axis=0)
    if not np.all(np.diag(within) > 1e-24):
        raise ValueError(
            "The two weightings coincide here, as the working correlation is zero; "
            "there is nothing to test."
        )
    # Only the directions in which the two can differ are tested.
    sizes, axes = np.linalg.eigh(to_correlation(within))
    axes = axes[:, sizes > len(sizes) * np.finfo(float).eps * sizes[-1]]
    axes, df = axes / np.sqrt(np.diag(within))[:, None], axes.shape[1]
    test = joint_test((params[:, 0] - params[:, 1])[:, blip] @ axes, axes.T @ covariances @ axes)
    values = fitted.coefficients.to_user(params.mean(axis=0)).T
    estimates = pd.DataFrame(values, fitted.params().index, _WEIGHTINGS).iloc[blip]
    pvalue = float(stats.f.sf(test.statistic, df, test.df))
    return FeedbackTest(df * test.statistic, df, pvalue, estimates)
