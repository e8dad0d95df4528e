"""Analyses that fit the data again: valid intervals, and the test for feedback."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._correlation.choose import is_diagonal
from .._inference import feedback
from .._inference.estimate import Estimate
from .._inference.fitting import choice_of
from .._inference.full import fit_terms
from .._inference.normal import interval_table
from .._inference.post_selection import METHODS, max_z, one_step
from .._selection.problem import Problem
from .._utils.checks import Array, check_between, check_choice, quoted
from .._utils.warnings import ExtrapolationWarning, warn

_INFLATED = 3  # a standard error this many times larger is for a different question


def _warn_if_extrapolated(estimate: Estimate, covariance: Array) -> None:
    """Compare the main effect's error with the dropped candidates at 0 and at their means."""
    design, table = estimate.design, estimate.coefficients
    means = design.raw_columns(estimate.means[:, None], design.blip)[:, 0]
    means[design.blip_treatments != 0] = 0  # the first arm speaks for all
    means[np.isin(table.blip, np.intersect1d(estimate.selection.kept, table.modifiers))] = 0
    if covariance[0, 0] > _INFLATED**2 * (means @ covariance @ means):
        order = np.argsort(-(means**2 * np.diag(covariance))[1:]) + 1
        names = design.names(design.blip[order[means[order] != 0][:3]])
        warn(
            "The post-selection main effect is the effect with every candidate at 0, dropped ones "
            f"too, and 0 is far from the data for {quoted(names)}. So it is not comparable with "
            "the fit's own. Write such candidates as center(name).",
            ExtrapolationWarning,
        )


def post_selection(
    problem: Problem, estimate: Estimate, method: str, alpha: float, rng: Any, main: bool
) -> pd.DataFrame:
    """The kept blip terms, in the columns of `interval_table`, with or without the `main` ones."""
    check_choice("method", method, METHODS)
    check_between("alpha", alpha, 0, 1)
    choice = choice_of(problem, estimate)
    if problem.products.equation.linear:
        params, covariance = one_step(choice.working, estimate.selection.params)
    else:  # one step would not reach the solution
        full = choice.full_model()
        params, covariance = full.params, full.sandwich.covariance("bias_reduced")
    blip = estimate.coefficients.blip
    unscale = estimate.coefficients.unscale[blip]
    covariance = unscale @ covariance @ unscale.T
    errors = np.sqrt(np.diag(covariance))
    if main:
        _warn_if_extrapolated(estimate, covariance)
    table = interval_table(pd.Series(unscale @ params, estimate.blip_names), errors, alpha)
    if method == "simultaneous":
        critical, table["pvalue"] = max_z(covariance, table["z"].abs().to_numpy(), alpha, rng)
        table["lower"], table["upper"] = (
            table["coef"] + sign * critical * errors for sign in (-1, 1)
        )
    hidden = estimate.coefficients.main[: 0 if main else None]
    return table[np.isin(blip, np.setdiff1d(estimate.kept_blip, hidden))]


def feedback_test(problem: Problem, estimate: Estimate) -> feedback.FeedbackTest:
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
    outcome = feedback.compare(
        sandwiches[0], sandwiches[1], (fits["gee"] - fits["sequential"])[blip]
    )
    estimates = {name: estimate.coefficients.to_user(fit) for name, fit in fits.items()}
    return feedback.FeedbackTest(
        *outcome, pd.DataFrame(estimates, estimate.params().index).iloc[blip]
    )
