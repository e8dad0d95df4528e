"""Treatment effects for rows and profiles, their averages, and the balance of the covariates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._cohort import Cohort
from .._common import Array, quoted
from .._design.frames import as_frame
from .._estimate import Estimate
from .._fitting import Problem
from .._inference.normal import normal_table
from .._inference.sandwich import Influence
from .._linalg import quadratic_forms
from .._panel import Panel, sum_chunks

AVERAGES = ("all", "treated")


class Blip:
    """The fitted effect as a function of the stored columns `columns`."""

    def __init__(self, estimate: Estimate, alpha: float) -> None:
        split, unit = len(estimate.layout.free), estimate.design.outcome.scale
        self.columns, self.alpha = estimate.kept_columns, alpha
        self.params = estimate.selection.params[estimate.kept_blip] * unit
        self.covariance = estimate.covariances[estimate.options.cov_type][split:, split:] * unit**2

    def table(self, values: Array, index: Any = None, extra_variance: float = 0.0) -> pd.DataFrame:
        errors = np.sqrt(quadratic_forms(self.covariance, values.T) + extra_variance)
        table = normal_table(pd.Series(self.params @ values, index), errors, self.alpha)
        return table.rename(columns={"coef": "effect"})[
            ["effect", "std_err", "lower", "upper", "pvalue"]
        ]


def row_effects(panel: Panel, blip: Blip) -> pd.DataFrame:
    return blip.table(panel.columns[blip.columns])


def new_effects(estimate: Estimate, blip: Blip, data: Any, average: str | None) -> pd.DataFrame:
    """Effects for the caller's rows, or their average with those rows taken as fixed."""
    frame = as_frame(data)
    values = estimate.design.encode(frame, blip.columns, treatment=average == "treated")
    if average is None:
        is_profile = (
            isinstance(data, Mapping)
            and len(data)
            and not any(isinstance(v, pd.Series) for v in data.values())
        )
        return blip.table(values, frame.set_index(list(frame)).index if is_profile else frame.index)
    if average == "treated":
        values = values[:-1, values[-1] == 1]
    values = values[:, ~np.isnan(values).any(axis=0)]
    if not values.shape[1]:
        raise ValueError(f"data has no complete row for average={average!r}.")
    return blip.table(values.mean(axis=1, keepdims=True), [average])


def effect_along(estimate: Estimate, modifier: str, alpha: float) -> pd.DataFrame:
    """The effect over one variable's range, or at its levels, with the others at their means."""
    design, blip = estimate.design, Blip(estimate, alpha)
    reads = [
        {v for code in design.columns[k].codes for v in design.factors[code].variables}
        for k in blip.columns
    ]
    moving = np.array([modifier in variables for variables in reads])
    if not moving.any():
        raise ValueError(
            f"{modifier!r} is not a variable of a selected modifier; those are "
            f"{quoted(sorted(set().union(*reads))) or 'none'}."
        )
    if any(len(variables) > 1 for variables, moves in zip(reads, moving, strict=True) if moves):
        raise ValueError(
            f"{modifier!r} interacts with another modifier; use get_effect on a grid of both."
        )
    grid = design.grid(modifier, blip.columns[moving])
    means = estimate.blip_means[estimate.kept_blip - len(estimate.layout.free)]
    values = np.repeat(means[:, None], len(grid), axis=1)
    values[moving] = design.encode(pd.DataFrame({modifier: list(grid)}), blip.columns[moving])
    return blip.table(values, grid)


def _counted(chunk: Panel, average: str) -> Array:
    return chunk.weights * chunk.treated if average == "treated" else chunk.weights


def _column_totals(chunk: Panel, blip: Blip, average: str) -> Array:
    return chunk.columns[blip.columns] @ _counted(chunk, average)


def _sampling_variance(
    chunk: Panel, blip: Blip, average: str, totals: Array, influence: Influence, unit: float
) -> float:
    means = totals / totals[0]
    deviations = blip.params @ (chunk.columns[blip.columns] - means[:, None])
    of_rows = chunk.subject_sums(_counted(chunk, average) * deviations) / totals[0]
    of_params = unit * means @ influence(chunk)[-len(means) :]
    return of_rows @ (of_rows + 2 * of_params)


def average_effect(problem: Problem, estimate: Estimate, blip: Blip, average: str) -> pd.DataFrame:
    """The population's mean effect: the subjects' modifiers are a sample, and add variance."""
    totals = sum_chunks(problem.cohort.panels, _column_totals, blip, average)
    sandwich = estimate.sandwich(problem)
    influence = replace(sandwich.influence, leave_out=estimate.options.cov_type == "bias_reduced")
    extra = sandwich.sum(
        _sampling_variance, blip, average, totals, influence, estimate.design.outcome.scale
    )
    return blip.table(totals[:, None] / totals[0], [average], extra)


def _arm_sums(chunk: Panel) -> tuple[Array, Array, Array]:
    arms = np.array([1 - chunk.treated, chunk.treated]) * chunk.weights
    both = np.vstack([arms, arms * np.abs(chunk.surprise)])
    return both.sum(axis=1), chunk.columns @ both.T, chunk.columns**2 @ arms.T


def balance(cohort: Cohort) -> pd.DataFrame:
    weights, sums, squares = sum_chunks(cohort.panels, _arm_sums)
    layout, means = cohort.layout, sums / weights
    spread = np.sqrt(np.maximum(squares / weights[:2] - means[:, :2] ** 2, 0).mean(axis=1))
    used = np.concatenate([layout.propensity, layout.free, layout.blip])
    used = used[spread[used] > 1e-7]
    differences = (means[used, 1::2] - means[used, ::2]) / spread[used, None]
    table = pd.DataFrame(differences, layout.names(used), ["before", "after"])
    return table[~table.index.duplicated()]


def _arm_counts(chunk: Panel, edges: Array) -> Array:
    chance = chunk.treated - chunk.surprise
    return np.array([np.histogram(chance[chunk.treated == arm], edges)[0] for arm in (0, 1)])


def propensity_counts(cohort: Cohort, edges: Array) -> Array:
    """The untreated and the treated rows in each bin of the propensity."""
    return sum_chunks(cohort.panels, _arm_counts, edges)
