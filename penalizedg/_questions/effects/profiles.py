"""The selected model's effects for rows and profiles."""

from collections.abc import Mapping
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
from .means import StandardizedMeans, comparison
from .rowwise import collect


class Blip:
    """One contrast's fitted effect, as a function of the stored columns `columns`."""

    def __init__(self, fitted: FittedModel, contrast: Contrast, alpha: float) -> None:
        table, design = fitted.coefficients.subset(fitted.selection.kept), fitted.design
        self.columns = np.array(list(dict.fromkeys(table.columns[table.blip].tolist())))
        self.contrast, self.alpha, self.link = contrast, alpha, design.link
        self.df = fitted.df
        sizes = (contrast.target - contrast.base)[table.treatments[table.blip]]
        mixing = (self.columns[:, None] == table.columns[table.blip]) * sizes * design.outcome.unit
        self.params = mixing @ fitted.selection.params[fitted.kept_blip]
        self.covariance = mixing @ fitted.blip_covariance @ mixing.T
        each = fitted.imputations
        self.draws = None if each is None else each.params[:, fitted.kept_blip] @ mixing.T

    def table(self, values: Array, index: Any = None) -> pd.DataFrame:
        variances = quadratic_forms(self.covariance, values.T)
        effects = pd.Series(self.params @ values, index)
        if self.draws is None:
            return effect_table(self.link, effects, np.sqrt(variances), self.alpha, self.df)
        added = quadratic_forms(between(self.draws), values.T)
        found = from_variances(effects, variances - added, added, len(self.draws), self.df)
        return self._pooled_table(found, index)

    def pooled(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """The tables of the completed data sets as one. An ordinary fit has just one."""
        if len(tables) == 1:
            return tables[0]
        effects, errors = (np.array([t[name] for t in tables]) for name in ("effect", "std_err"))
        found = pool(np.log(effects) if self.link.is_ratio else effects, errors**2, self.df)
        return self._pooled_table(found, tables[0].index)

    def _pooled_table(self, found: Pooled, index: Any) -> pd.DataFrame:
        effects = pd.Series(np.asarray(found.values), index)
        table = effect_table(self.link, effects, found.errors, self.alpha, found.df)
        return table.assign(fmi=found.fmi)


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
    return blip.table(values.mean(axis=1, keepdims=True), [average])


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
    return blip.table(values, grid)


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

    def of_rows(version: Analysis, contrast: Contrast) -> pd.DataFrame:
        blip = Blip(version.fitted, contrast, alpha)
        if average is None:
            return collect(version.rows, row_effects, blip)
        return selected_average(version.stage, version.fitted, blip, average)

    def table(blip: Blip) -> pd.DataFrame:
        if data is not None:
            return new_effects(fitted, blip, data, average)
        return blip.pooled([of_rows(each, blip.contrast) for each in analysis.versions])

    tables = {each.label: table(Blip(fitted, each, alpha)) for each in contrasts}
    return pd.concat(tables, names=["contrast"]) if len(tables) > 1 else tables.popitem()[1]
