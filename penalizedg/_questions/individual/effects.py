"""The table of individual effects, for the fitted rows or for new ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from ..._data.design import Design
from ..._data.panel import Panel
from ..._data.reading.frames import as_frame
from ..._utils.checks import Array
from ..._utils.linalg import quadratic_forms
from ..._utils.pooling import pool
from ..._utils.warnings import give
from ..analysis import Analysis
from ..contrasts import effect_table, read_contrasts
from ..effects.profiles import index_of
from ..effects.rowwise import collect


@dataclass(frozen=True, eq=False)
class _Effect:
    """One treatment column's: `level` + (x - `centre`) `slopes`, x being the columns `places`.

    The level has the `variance` and the degrees of freedom of the average effect. Its covariance
    with the slopes is left out: that adds to some rows' variances what it takes from others'.
    """

    design: Design
    places: Array
    level: float
    variance: float
    df: float
    centre: Array
    slopes: Array
    covariance: Array

    def moments(self, values: Array) -> pd.DataFrame:
        deviations = values.T - self.centre
        variances = self.variance + quadratic_forms(self.covariance, deviations)
        return pd.DataFrame({"mean": self.level + deviations @ self.slopes, "variance": variances})

    def table(self, moments: pd.DataFrame, alpha: float) -> pd.DataFrame:
        means, errors = moments["mean"], np.sqrt(moments["variance"].to_numpy())
        table = effect_table(self.design.link, means, errors, alpha, self.df).drop(columns="pvalue")
        return table.assign(prob_positive=stdtr(self.df, means.to_numpy() / errors))


def _row_moments(panel: Panel, effect: _Effect) -> pd.DataFrame:
    return effect.moments(effect.design.complete(panel).columns[effect.places])


def _row_table(panel: Panel, effect: _Effect, alpha: float) -> pd.DataFrame:
    return effect.table(_row_moments(panel, effect), alpha)


def _of_fitted_rows(analysis: Analysis, effect: _Effect, alpha: float) -> pd.DataFrame:
    """A row whose covariates were imputed also has their spread between the imputations."""
    if len(analysis.versions) == 1:
        return collect(analysis.versions[0].rows, _row_table, effect, alpha)
    each = [collect(version.rows, _row_moments, effect) for version in analysis.versions]
    found = pool(*np.transpose(each, (2, 0, 1)))
    moments = pd.DataFrame({"mean": found.values, "variance": found.errors**2}, each[0].index)
    return effect.table(moments, alpha)


def individual_tables(analysis: Analysis, data: Any, alpha: float, rng: Any) -> list[pd.DataFrame]:
    """One for each treatment column."""
    centred, average = analysis.centred_slopes, analysis.average
    design, places = centred.slopes.within(analysis.fitted.design)
    posterior, effects = centred.slopes.posterior(rng), []
    for k, units in enumerate(centred.slopes.per_unit(design)):
        used = np.flatnonzero(units)
        covariance = (posterior.covariance * np.outer(units, units))[np.ix_(used, used)]
        level = (centred.levels[k], average.errors[k] ** 2, average.df[k])
        slopes = (centred.centres[k, used], (units * posterior.mean)[used], covariance)
        effects.append(_Effect(design, places[used], *level, *slopes))
    give([*average.findings, *centred.slopes.findings])
    if data is None:
        return [_of_fitted_rows(analysis, effect, alpha) for effect in effects]
    frame, distinct = as_frame(data), np.unique(places)
    values, index = design.encode(frame, distinct), index_of(data, frame)
    return [
        each.table(each.moments(values[distinct.searchsorted(each.places)]).set_axis(index), alpha)
        for each in effects
    ]


def individual_effects(analysis: Analysis, data: Any, alpha: float, rng: Any) -> pd.DataFrame:
    labels = [contrast.label for contrast in read_contrasts(analysis.fitted.design, None)]
    if data is None and len(labels) > 1 and analysis.stages[0].panels.lazy:
        raise ValueError(
            "With a Dask DataFrame and several arms or dose terms, pass the rows that you want as "
            "data=, in memory."
        )
    tables = individual_tables(analysis, data, alpha, rng)
    return pd.concat(tables, keys=labels, names=["contrast"]) if len(tables) > 1 else tables[0]
