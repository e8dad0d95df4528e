"""The selected model's effects for rows and profiles."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._data.design import Design
from ..._data.formula.derived import Product
from ..._data.panel import Panel
from ..._data.reading.frames import as_frame
from ..._fitting.conclude import choice_of
from ..._fitting.fitted import FittedModel
from ..._stage.stage import Stage
from ..._utils.checks import Array, quoted
from ..._utils.linalg import quadratic_forms
from ..._utils.pooling import Pooled, between, from_variances, pool
from ..analysis import Analysis
from ..contrasts import Contrast, effect_table, read_contrasts
from ..individual.left_out import LeftOut
from .means import StandardizedMeans, comparison
from .rowwise import collect


class Blip:
    """One contrast's fitted effect, as a function of the stored columns `columns`.

    `mixing` takes the kept blip's coefficients to those of the columns. A row's effect gains the
    variance `unexplained`, for what the selection left out.
    """

    def __init__(
        self, fitted: FittedModel, contrast: Contrast, alpha: float, left_out: LeftOut | None = None
    ) -> None:
        table, design = fitted.coefficients.subset(fitted.selection.kept), fitted.design
        self.columns = np.array(list(dict.fromkeys(table.columns[table.blip].tolist())))
        self.contrast, self.alpha, self.link = contrast, alpha, design.link
        self.df = fitted.df
        step = (contrast.target - contrast.base) * design.outcome.unit
        sizes = step[table.treatments[table.blip]]
        self.mixing = mixing = (self.columns[:, None] == table.columns[table.blip]) * sizes
        self.params = mixing @ fitted.selection.params[fitted.kept_blip]
        self.covariance = mixing @ fitted.blip_covariance @ mixing.T
        self.unexplained = 0.0 if left_out is None else left_out.variance(step)
        each = fitted.imputations
        self.draws = None if each is None else each.params[:, fitted.kept_blip] @ mixing.T

    def estimates(self, values: Array, n_rows: int = 1) -> Pooled:
        """On the link's scale. Each column of `values` is the mean of `n_rows` rows."""
        variances = quadratic_forms(self.covariance, values.T) + self.unexplained / n_rows
        effects = self.params @ values
        if self.draws is None:
            return Pooled(effects, np.sqrt(variances), np.asarray(self.df), None)
        added = quadratic_forms(between(self.draws), values.T)
        return from_variances(effects, variances - added, added, len(self.draws), self.df)

    def table(self, values: Array, index: Any = None, n_rows: int = 1) -> pd.DataFrame:
        return self._table(self.estimates(values, n_rows), index)

    def pooled(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """The tables of the completed data sets as one. An ordinary fit has just one."""
        if len(tables) == 1:
            return tables[0]
        effects, errors = (np.array([t[name] for t in tables]) for name in ("effect", "std_err"))
        found = pool(np.log(effects) if self.link.is_ratio else effects, errors**2, self.df)
        return self._table(found, tables[0].index)

    def _table(self, found: Pooled, index: Any) -> pd.DataFrame:
        effects = pd.Series(np.asarray(found.values), index)
        table = effect_table(self.link, effects, found.errors, self.alpha, found.df)
        return table if found.fmi is None else table.assign(fmi=found.fmi)


def row_effects(panel: Panel, blip: Blip) -> pd.DataFrame:
    return blip.table(panel.columns[blip.columns])


def index_of(data: Any, frame: pd.DataFrame) -> pd.Index:
    """Profiles that were given as a dict of plain values are labelled by those values."""
    is_plain = isinstance(data, Mapping) and not any(
        isinstance(v, pd.Series) for v in data.values()
    )
    return frame.set_index(list(frame)).index if is_plain and len(data) else frame.index


def new_effects(fitted: FittedModel, blip: Blip, data: Any, average: str | None) -> pd.DataFrame:
    """Effects for the caller's rows, or their average with those rows taken as fixed."""
    frame = as_frame(data)
    values = fitted.design.encode(frame, blip.columns, treatment=average == "treated")
    if average is None:
        return blip.table(values, index_of(data, frame))
    if average == "treated":
        values, received = np.split(values, [len(blip.columns)])
        values = values[:, (received == blip.contrast.target[:, None]).all(axis=0)]
    values = values[:, ~np.isnan(values).any(axis=0)]
    if not values.shape[1]:
        raise ValueError(f"data has no complete row for average={average!r}.")
    return blip.table(values.mean(axis=1, keepdims=True), [average], values.shape[1])


def partners(design: Design, blip: Blip, modifier: str) -> list[str]:
    """The variables that share a selected term with this one."""
    reads = [design.variables([k]) for k in blip.columns]
    if not any(modifier in variables for variables in reads):
        raise ValueError(
            f"{modifier!r} is not a variable of a selected modifier; those are "
            f"{quoted(sorted(design.variables(blip.columns))) or 'none'}."
        )
    return list(
        dict.fromkeys(v for each in reads if modifier in each for v in each if v != modifier)
    )


def grid_of(design: Design, blip: Blip, variable: str) -> pd.Index:
    return design.grid(
        variable, np.array([k for k in blip.columns if design.variables([k]) == [variable]], int)
    )


def _given_selection(
    fitted: FittedModel, blip: Blip, values: Array, grid: pd.Index
) -> pd.DataFrame:
    """The effects at `values`, with limits given that the terms of the grid's variable passed.

    If it has several, each is taken alone, and the outermost limits stand.
    """
    table, kept = blip.table(values, grid), fitted.kept_blip
    params, weights = fitted.selection.params[kept], values.T @ blip.mixing
    df = blip.estimates(values).df
    lower, upper = np.full((2, len(grid)), np.nan)
    for threshold in fitted.thresholds:
        if grid.name in fitted.design.variables(fitted.coefficients.columns[threshold.positions]):
            in_blip = replace(threshold, positions=kept.searchsorted(threshold.positions))
            limits = in_blip.limits(params, fitted.blip_covariance, weights, blip.alpha, df)
            lower, upper = np.fmin(lower, limits[:, 0]), np.fmax(upper, limits[:, 1])
    return table.assign(
        lower=np.where(np.isnan(lower), table["lower"], blip.link.mean(lower)),
        upper=np.where(np.isnan(upper), table["upper"], blip.link.mean(upper)),
    )


def effect_along(
    fitted: FittedModel, blip: Blip, grid: pd.Index, fixed: dict[str, Any]
) -> pd.DataFrame:
    """The effect over a variable's `grid`, its partners `fixed` and the rest at their means."""
    design, frame = fitted.design, pd.DataFrame({grid.name: list(grid), **fixed})
    values = np.repeat(fitted.means[blip.columns, None], len(grid), axis=1)
    reads = [set(design.variables([k])) for k in blip.columns]
    moving = np.array([bool(variables) and variables <= set(frame) for variables in reads])
    values[moving] = design.encode(frame, blip.columns[moving])
    for k, column in enumerate(design.columns[place] for place in blip.columns):
        if isinstance(column, Product) and not moving[k] and reads[k] & set(frame):
            parents = [list(blip.columns).index(design.columns.index(p)) for p in column.parents]
            values[k] = column.from_parents(*values[parents])
    return _given_selection(fitted, blip, values, grid)


def _added_variance(on_average: Array, on_blip: Array, gradients: Array) -> Array:
    return np.sum(on_average**2 - (gradients @ on_blip) ** 2, axis=1)


def selected_average(stage: Stage, fitted: FittedModel, blip: Blip, over: str) -> pd.DataFrame:
    """The population's mean effect: the subjects' modifiers are a sample, and add variance."""
    selection, cov_type = fitted.selection, fitted.method.cov_type
    sandwich = choice_of(stage, fitted).sandwich(selection.kept)
    params, on_params = selection.params[selection.kept], sandwich.influences(cov_type)
    averaging = StandardizedMeans(stage, sandwich, params, on_params, [blip.contrast], over)
    values, slopes = comparison(sandwich.equation, averaging.means.values)
    gradients, found = slopes @ averaging.gradients, averaging.means.through(values, slopes)
    variance = found.influences.total(_added_variance, on_params, gradients)
    variance += quadratic_forms(fitted.covariances[cov_type], gradients)
    return effect_table(
        blip.link, pd.Series(values, [over]), np.sqrt(variance), blip.alpha, blip.df
    )


def selected_effects(
    analysis: Analysis, data: Any, average: str | None, compare: Any, alpha: float
) -> pd.DataFrame:
    fitted, contrasts = analysis.fitted, read_contrasts(analysis.fitted.design, compare)
    is_by_row = data is None and average is None
    if len(contrasts) > 1 and is_by_row and analysis.versions[0].stage.panels.lazy:
        raise ValueError("With a Dask DataFrame, pass compare= to choose one contrast per row.")
    # Over all the fitted rows, what was left out averages to nothing.
    left_out = analysis.left_out() if data is not None or average is None else None

    def of_rows(version: Analysis, contrast: Contrast) -> pd.DataFrame:
        blip = Blip(version.fitted, contrast, alpha, left_out)
        if average is None:
            return collect(version.rows, row_effects, blip)
        return selected_average(version.stage, version.fitted, blip, average)

    def table(blip: Blip) -> pd.DataFrame:
        if data is not None:
            return new_effects(fitted, blip, data, average)
        return blip.pooled([of_rows(each, blip.contrast) for each in analysis.versions])

    tables = {each.label: table(Blip(fitted, each, alpha, left_out)) for each in contrasts}
    return pd.concat(tables, names=["contrast"]) if len(tables) > 1 else tables.popitem()[1]
