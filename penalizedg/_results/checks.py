"""Analyses that fit the data again: valid intervals, and the test for feedback."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, check_between, check_choice, quoted
from .._estimate import Estimate
from .._fitting import Problem, fit_terms
from .._inference import feedback
from .._inference.normal import normal_table
from .._inference.post_selection import METHODS, max_z, one_step
from .._warnings import ExtrapolationWarning, warn
from .._working.choose import is_diagonal

_INFLATED = 3


def _warn_if_extrapolated(estimate: Estimate, covariance: Array) -> None:
    """Compare the main effect's error with the dropped candidates at 0 and at their means."""
    layout = estimate.layout
    columns = [estimate.design.columns[k] for k in layout.blip]
    means = estimate.blip_means * [c.scale for c in columns] + [c.centre for c in columns]
    means[estimate.kept_blip[1:] - len(layout.free)] = 0
    if covariance[0, 0] > _INFLATED**2 * (means @ covariance @ means):
        order = np.argsort(-(means**2 * np.diag(covariance))[1:]) + 1
        names = layout.names(layout.blip[order[means[order] != 0][:3]])
        warn(
            "The post-selection main effect is the effect with every candidate at 0, dropped ones "
            f"too, and 0 is far from the data for {quoted(names)}. So it is not comparable with "
            "the fit's own. Write such candidates as center(name).",
            ExtrapolationWarning,
        )


def post_selection(
    problem: Problem, estimate: Estimate, method: str, alpha: float, rng: Any
) -> pd.DataFrame:
    """The kept blip terms, in the columns of `normal_table`."""
    check_choice("method", method, METHODS)
    check_between("alpha", alpha, 0, 1)
    params, covariance = one_step(
        problem.cohort, problem.working(estimate.held), estimate.selection.params
    )
    blip = estimate.layout.blip_positions
    unscale = estimate.design.unscale_params(estimate.layout)[blip]
    covariance = unscale @ covariance @ unscale.T
    errors = np.sqrt(np.diag(covariance))
    _warn_if_extrapolated(estimate, covariance)
    table = normal_table(pd.Series(unscale @ params, estimate.blip_names), errors, alpha)
    if method == "simultaneous":
        critical, table["pvalue"] = max_z(covariance, table["z"].abs().to_numpy(), alpha, rng)
        table["lower"], table["upper"] = (
            table["coef"] + sign * critical * errors for sign in (-1, 1)
        )
    return table.iloc[estimate.kept_blip - blip[0]]


def feedback_test(problem: Problem, estimate: Estimate) -> feedback.FeedbackTest:
    if is_diagonal(problem.settings.struct):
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
        job = partial(fit_terms, problem.cohort, kept, estimate.options)
        fits[weighting], sandwich = problem.with_settings(weighting=weighting).run(
            job, estimate.held
        )
        sandwiches.append(sandwich)
    outcome = feedback.compare(
        sandwiches[0], sandwiches[1], (fits["gee"] - fits["sequential"])[blip]
    )
    estimates = {
        name: estimate.design.user_params(estimate.layout, fit) for name, fit in fits.items()
    }
    return feedback.FeedbackTest(
        *outcome, pd.DataFrame(estimates, estimate.layout.param_names).iloc[blip]
    )
