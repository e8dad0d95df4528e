"""A Hausman-type comparison of the "gee" and "sequential" weightings."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import pinvh

from .._correlation.choose import is_diagonal
from .._data.panel import Panel
from .._selection.problem import Problem
from .._utils.checks import Array
from .._utils.linalg import gram, to_correlation
from .estimate import Estimate
from .full import fit_terms
from .sandwich import Influence, Sandwich


@dataclass(frozen=True, eq=False)
class FeedbackTest:
    """Whether the "gee" and "sequential" estimates of the blip differ.

    Attributes
    ----------
    statistic : float
        The Wald statistic of the difference.
    df : int
        Its chi-squared degrees of freedom, the number of blip terms compared.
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


def compare(first: Sandwich, second: Sandwich, difference: Array) -> tuple[float, int, float]:
    """Test the `difference` between two fits' blips, from their influences."""
    covariance = first.sum(
        _difference_products, first.influence, second.influence, first.equation.coefficients.blip
    )
    if not np.all(np.diag(covariance) > 1e-24):
        raise ValueError(
            "The two weightings coincide here, as the working correlation is zero; "
            "there is nothing to test."
        )
    scores = difference / np.sqrt(np.diag(covariance))
    inverse, df = pinvh(to_correlation(covariance), return_rank=True)
    statistic = float(scores @ inverse @ scores)
    return statistic, int(df), float(stats.chi2.sf(statistic, df))


def feedback_test(problem: Problem, estimate: Estimate) -> FeedbackTest:
    if is_diagonal(problem.options.struct):
        raise ValueError(
            "Under independence the two weightings are the same, and feedback biases neither. "
            "Run feedback_test on a fit with a working correlation."
        )
    if problem.design.varying_weights:
        raise ValueError(
            "feedback_test needs the 'gee' fit, which weights that vary within a subject rule out."
        )
    kept, blip = estimate.selection.kept, estimate.kept_blip
    fits, sandwiches = {}, []
    for weighting in ("gee", "sequential"):
        weighted = problem.with_options(weighting=weighting)
        job = partial(fit_terms, weighted, kept, estimate.options)
        fits[weighting], sandwich = weighted.run(job, estimate.held)
        sandwiches.append(sandwich)
    outcome = compare(sandwiches[0], sandwiches[1], (fits["gee"] - fits["sequential"])[blip])
    estimates = {name: estimate.coefficients.to_user(fit) for name, fit in fits.items()}
    return FeedbackTest(*outcome, pd.DataFrame(estimates, estimate.params().index).iloc[blip])
