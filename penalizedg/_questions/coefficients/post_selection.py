"""Intervals for the selected terms that hold although the data chose them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._correlation.base import WorkingCorrelation
from ..._fitting.fitted import FittedModel
from ..._methods.base import Choice
from ..._stage.intervals import interval_table
from ..._stage.sandwich import Sandwich
from ..._utils.checks import Array, check_between, check_choice, quoted
from ..._utils.linalg import solve, to_correlation
from ..._utils.pooling import pool, total_covariance
from ..._utils.warnings import ExtrapolationWarning, warn
from ..analysis import Analysis

METHODS = ("simultaneous", "one_step")
_DRAWS = 200_000  # the critical value's Monte Carlo error is then about 0.003
_BATCH = 10_000
_INFLATED = 3  # a standard error this many times larger is for a different question


def one_step(working: WorkingCorrelation, params: Array) -> tuple[Array, Array]:
    """One Newton step of the full, unpenalized equations from `params`, and its covariance.

    Given the working correlation the equations are linear, so the step solves them.
    """
    (matrix,) = working.systems(params[None]).matrices
    stepped = solve(matrix[:, :-1], matrix[:, -1])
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
    is_resolved = alpha * _DRAWS > 50
    critical = np.clip(np.quantile(largest, 1 - alpha), least, most) if is_resolved else most
    return float(critical), np.clip(exceeding, single, single * len(root))


def _warn_if_extrapolated(fitted: FittedModel, covariance: Array) -> None:
    """Compare the main effect's error with the dropped candidates at 0 and at their means."""
    design, table = fitted.design, fitted.coefficients
    means = design.raw_columns(fitted.means[:, None], design.blip)[:, 0]
    means[design.blip_treatments != 0] = 0  # the first arm speaks for all
    means[np.isin(table.blip, np.intersect1d(fitted.selection.kept, table.modifiers))] = 0
    if covariance[0, 0] > _INFLATED**2 * (means @ covariance @ means):
        order = np.argsort(-(means**2 * np.diag(covariance))[1:]) + 1
        names = design.names(design.blip[order[means[order] != 0][:3]])
        warn(
            "The post-selection main effect is the effect with every candidate at 0, dropped ones "
            f"too, and 0 is far from the data for {quoted(names)}. So it is not comparable with "
            "the fit's own. Write such candidates as center(name).",
            ExtrapolationWarning,
        )


def _full_blip(choice: Choice) -> tuple[Array, Array]:
    """Every blip coefficient and their covariance, in the caller's units."""
    if choice.stage.design.link.is_linear:
        params, covariance = one_step(choice.working, choice.selection.params)
    else:  # one step would not reach the solution
        full = choice.full_model
        params, covariance = full.params, full.sandwich.covariance("bias_reduced")
    table = choice.stage.products.coefficients
    unscale = table.unscale[table.blip]
    return unscale @ params, unscale @ covariance @ unscale.T


def post_selection(
    analysis: Analysis, method: str, alpha: float, rng: Any, main: bool
) -> pd.DataFrame:
    """The kept blip terms, in the columns of `interval_table`, with or without the `main` ones."""
    check_choice("method", method, METHODS)
    check_between("alpha", alpha, 0, 1)
    fitted, blip = analysis.fitted, analysis.fitted.coefficients.blip
    params, covariances = map(np.array, zip(*map(_full_blip, analysis.choices), strict=True))
    values, errors, df, fmi = pool(params, np.einsum("mkk->mk", covariances), fitted.df)
    covariance = total_covariance(params, covariances)
    if main:
        _warn_if_extrapolated(fitted, covariance)
    table = interval_table(pd.Series(values, fitted.blip_names), errors, alpha, df)
    if method == "simultaneous":
        observed, uses_t = table["z"].abs().to_numpy(), np.all(np.isfinite(df))
        if uses_t:  # each t is taken to the z that has its tail, and the limit back
            observed = stats.norm.isf(stats.t.sf(observed, df))
        critical, table["pvalue"] = max_z(covariance, observed, alpha, rng)
        reach = errors * (stats.t.isf(stats.norm.sf(critical), df) if uses_t else critical)
        table["lower"], table["upper"] = values - reach, values + reach
    table = table if fmi is None else table.assign(fmi=fmi)
    hidden = fitted.coefficients.main[: 0 if main else None]
    return table[np.isin(blip, np.setdiff1d(fitted.kept_blip, hidden))]
