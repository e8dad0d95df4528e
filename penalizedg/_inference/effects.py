"""Treatment effects for rows and profiles, their averages, and the balance of the covariates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.frames import as_frame
from .._data.panel import Panel, sum_chunks
from .._selection.problem import Problem
from .._snmm.products import CrossProducts
from .._utils.checks import Array, quoted
from .._utils.linalg import quadratic_forms
from .estimate import Estimate
from .fitting import sandwich_of
from .normal import normal_table
from .sandwich import Influence

AVERAGES = ("all", "treated")


class Blip:
    """The fitted effect as a function of the stored columns `columns`."""

    def __init__(self, estimate: Estimate, alpha: float) -> None:
        blip, unit = (
            estimate.coefficients.subset(estimate.selection.kept).blip,
            estimate.design.outcome.unit,
        )
        self.columns, self.alpha = estimate.coefficients.columns[estimate.kept_blip], alpha
        self.among_kept = blip
        self.params = estimate.selection.params[estimate.kept_blip] * unit
        self.covariance = (
            estimate.covariances[estimate.options.cov_type][np.ix_(blip, blip)] * unit**2
        )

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
    means = estimate.means[blip.columns]
    values = np.repeat(means[:, None], len(grid), axis=1)
    values[moving] = design.encode(pd.DataFrame({modifier: list(grid)}), blip.columns[moving])
    return blip.table(values, grid)


def _counted(chunk: Panel, average: str) -> Array:
    return chunk.weights * chunk.treatment[0] if average == "treated" else chunk.weights


def _column_totals(chunk: Panel, blip: Blip, average: str) -> Array:
    return chunk.columns[blip.columns] @ _counted(chunk, average)


def _sampling_variance(
    chunk: Panel, blip: Blip, average: str, totals: Array, influence: Influence, unit: float
) -> float:
    means = totals / totals[0]
    deviations = blip.params @ (chunk.columns[blip.columns] - means[:, None])
    of_rows = chunk.subject_sums(_counted(chunk, average) * deviations) / totals[0]
    of_params = unit * means @ influence(chunk)[blip.among_kept]
    return of_rows @ (of_rows + 2 * of_params)


def average_effect(problem: Problem, estimate: Estimate, blip: Blip, average: str) -> pd.DataFrame:
    """The population's mean effect: the subjects' modifiers are a sample, and add variance."""
    totals = sum_chunks(problem.products.panels, _column_totals, blip, average)
    sandwich = sandwich_of(problem, estimate)
    influence = replace(sandwich.influence, leave_out=estimate.options.cov_type == "bias_reduced")
    extra = sandwich.sum(
        _sampling_variance, blip, average, totals, influence, estimate.design.outcome.unit
    )
    return blip.table(totals[:, None] / totals[0], [average], extra)


def _arm_sums(chunk: Panel) -> tuple[Array, Array, Array]:
    arms = np.array([1 - chunk.treatment[0], chunk.treatment[0]]) * chunk.weights
    both = np.vstack([arms, arms * np.abs(chunk.treatment_residual)])
    return both.sum(axis=1), chunk.columns @ both.T, chunk.columns**2 @ arms.T


def balance(products: CrossProducts) -> pd.DataFrame:
    weights, sums, squares = sum_chunks(products.panels, _arm_sums)
    table, means = products.coefficients, sums / weights
    spread = np.sqrt(np.maximum(squares / weights[:2] - means[:, :2] ** 2, 0).mean(axis=1))
    used = np.append(products.propensity_columns, table.columns)
    used = used[spread[used] > 1e-7]
    differences = (means[used, 1::2] - means[used, ::2]) / spread[used, None]
    frame = pd.DataFrame(differences, table.design.names(used), ["before", "after"])
    return frame[~frame.index.duplicated()]


def _arm_counts(chunk: Panel, edges: Array) -> Array:
    chance = (chunk.treatment - chunk.treatment_residual)[0]
    return np.array([np.histogram(chance[chunk.treatment[0] == arm], edges)[0] for arm in (0, 1)])


def propensity_counts(products: CrossProducts, edges: Array) -> Array:
    """The untreated and the treated rows in each bin of the propensity."""
    return sum_chunks(products.panels, _arm_counts, edges)
