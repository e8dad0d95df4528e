"""What the data decide in an event study: its terms, its base, and whether covariates are moved."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.design import Design
from ..._utils.checks import Array, listed
from ..._utils.errors import EstimationError
from ..._utils.limits import MAX_COLUMNS, MAX_EVENT_EFFECTS
from ..._utils.partitions import Partitions, add_all
from ..._utils.warnings import Finding, remark
from . import tuning
from .base import best_memory
from .effects import OVERALL, Effects, key_of, start_effects
from .mediators import Forecasts, forecasts_of
from .rows import Covariates, PolicyRows
from .untreated import Regressors, misses_of, needed_columns, plain_regression, with_comparisons


def _with_covariates(rows: PolicyRows, covariates: Covariates) -> PolicyRows:
    return replace(rows, columns=covariates.of(rows, rows.columns))


def _in_one_cell(rows: PolicyRows) -> PolicyRows:
    return replace(rows, cell=0 * rows.cell)


def tally_of(rows: PolicyRows) -> Array:
    """The treated rows, those that are compared, and the subjects whose start has no date."""
    is_undated = (rows.since == 0) & ~rows.is_dated & (rows.first_amount != 0)
    return np.count_nonzero([rows.is_treated, rows.is_compared, is_undated], axis=1)


def check_size(n_regressors: int, n_effects: int = 0) -> None:
    if n_regressors > MAX_COLUMNS or n_effects > MAX_EVENT_EFFECTS:
        raise EstimationError(
            f"This event study has too many periods and subgroups: the limits are {MAX_COLUMNS:,} "
            f"terms and {MAX_EVENT_EFFECTS:,} effects. Pass before= and after=, use fewer "
            "subgroups, or merge the times into longer periods."
        )


class Version(NamedTuple):
    """One imputation's rows: as `given`, with all the fit's columns, and as they are `fitted`."""

    given: Partitions[PolicyRows]
    fitted: Partitions[PolicyRows]


def _like(rows: PolicyRows, fitted: PolicyRows) -> PolicyRows:
    return replace(fitted, columns=rows.columns)


def _as_outcome(rows: PolicyRows, params: Array) -> PolicyRows:
    return replace(
        rows, outcome=params @ rows.columns, columns=rows.columns[:0], curve=0 * rows.curve
    )


def _in_one_curve(rows: PolicyRows) -> PolicyRows:
    return replace(rows, curve=0 * rows.curve)


def _are_moved(
    rows: Partitions[PolicyRows],
    forecast: Callable[[], Partitions[PolicyRows]],
    regressors: Regressors,
) -> bool:
    """Whether the start clearly moves what the covariates add to the outcome, in two ways.

    It must leave the untreated's course, beyond its earlier drift; but so does a covariate whose
    peak brought the start. And it must leave its own forecast; but so may one with a lasting level.
    """
    plain = replace(regressors, curves=np.empty(0, int))
    params = -plain_regression(rows, plain).residuals[: plain.drift][-plain.n_columns :]
    key, index = np.array([key_of(0, OVERALL)]), rows.map(_as_outcome, params)
    moved = start_effects(index, replace(plain, n_columns=0), key, detrended=True)
    margin = tuning.MEDIATION_Z * np.sqrt(moved.covariance.item())
    if moved.is_borrowed.any() or not abs(moved.values.item()) > margin:
        return False
    direct, total = (
        start_effects(each.map(_in_one_curve), plain, key).values.item()
        for each in (rows, forecast())
    )
    return bool((total - direct) * np.sign(moved.values.item()) > margin)


def as_needed(
    given: list[Partitions[PolicyRows]], design: Design, covariates: Covariates, n_periods: int
) -> Covariates:
    """Without the learned terms that the untreated's changes do not need."""
    is_learned = covariates.sums >= design.original.n_columns
    if not is_learned.any():
        return covariates
    versions = [each.map(_with_covariates, covariates).map(_in_one_cell) for each in given]
    regressors = Regressors(0.0, n_periods, 1, covariates.width, np.empty(0, int))
    optional, is_kept = len(covariates.levels) + np.flatnonzero(is_learned), ~is_learned
    is_kept[is_learned] = needed_columns(versions, regressors, optional)
    return covariates._replace(sums=covariates.sums[is_kept])


def compared(
    given: list[Partitions[PolicyRows]], covariates: Covariates, regressors: Regressors
) -> tuple[list[Version], Regressors, list[Finding]]:
    """With the base that forecasts best, and with each subgroup's own trend if it can have one."""
    fitted = [each.map(_with_covariates, covariates).persist() for each in given]
    shared = [each.map(_in_one_cell) for each in fitted]
    one_cell, findings = replace(regressors, n_cells=1), []
    memory = best_memory(add_all(misses_of(each, one_cell) for each in shared))
    regressors, one_cell = replace(regressors, memory=memory), replace(one_cell, memory=memory)
    rows = [with_comparisons(each, one_cell) for each in shared]
    if regressors.n_cells > 1:
        check_size(regressors.drift)
        apart = [with_comparisons(each, regressors) for each in fitted]
        if apart[0].total(tally_of)[1] >= tuning.OWN_TRENDS_SHARE * rows[0].total(tally_of)[1]:
            rows, message = apart, "Each subgroup is compared with its own untreated."
        else:
            regressors = one_cell
            message = "Some subgroups lack untreated of their own, so all share one comparison."
        findings.append(remark("subgroup-trends", message))
    versions = [Version(a.map(_like, b), b) for a, b in zip(given, rows, strict=True)]
    return versions, regressors, findings


def estimated(
    versions: list[Version],
    design: Design,
    covariates: Covariates,
    regressors: Regressors,
    keys: Array,
) -> tuple[list[Effects], list[Finding]]:
    """With the covariates as they were, unless the treatment moves them."""
    places = np.array([k for k in covariates.levels if len(design.columns[k].parts) == 1], int)
    as_they_were = (start_effects(each.fitted, regressors, keys) for each in versions)
    if not len(places):
        return list(as_they_were), []
    written = covariates.sums[covariates.sums < design.original.n_columns]
    constant = np.setdiff1d(written, covariates.levels)
    names = listed(map(repr, design.variables(places)))

    def forecast(version: Version) -> tuple[Partitions[PolicyRows], Forecasts]:
        forecasts = forecasts_of(version.given, covariates, places, constant, regressors.n_periods)
        return version.given.map(forecasts.rows).persist(), forecasts

    if not _are_moved(versions[0].fitted, lambda: forecast(versions[0])[0], regressors):
        message = f"The effects are with {names} held as they were, so exclude any through those."
        return list(as_they_were), [remark("covariates-held", message)]
    found = [
        start_effects(rows, regressors, keys, forecast_slopes=forecasts.slopes)
        for rows, forecasts in map(forecast, versions)
    ]
    message = (
        f"The start moves the covariates, so after it forecasts stand in for {names}, and the "
        "effects include what goes through those."
    )
    return found, [remark("covariates-forecast", message)]
