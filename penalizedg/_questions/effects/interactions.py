"""The effect in prespecified subgroups, with a test of interaction for each variable."""

from typing import Any

import numpy as np
import pandas as pd

from ..._methods.base import FullModel
from ..._utils.checks import quoted
from ..._utils.errors import EstimationError
from ..._utils.warnings import Finding, remark
from ..analysis import Analysis
from ..contrasts import EFFECT_COLUMNS, Contrast, read_contrasts
from ..estimates import Estimates, pooled, zero_test
from . import subgroups
from .groupings import Grouping, is_measurement, read_by
from .means import effects_of, means_of
from .outcomes import without_eventless


def _groupings(analysis: Analysis, column: Any) -> list[list[Grouping]]:
    """A column's levels, or a measurement's thirds, in each completed data set."""
    design = analysis.fitted.design
    name = read_by(design, analysis.versions[0].source, column)[0]
    values = analysis.stacked(lambda each: read_by(design, each.source, column)[1])
    if is_measurement(design, name, values):
        return subgroups.coarse(analysis, name, values)
    return subgroups.read_groupings(analysis, [column])


def _effects(full: FullModel, *asked: Any) -> Estimates:
    means = without_eventless(full.stage.design, means_of(full, *asked))
    return effects_of(full.sandwich.equation, means)


def variable_table(
    analysis: Analysis, column: Any, contrasts: list[Contrast], alpha: float
) -> tuple[pd.Index, pd.DataFrame]:
    """One variable's subgroups, and the table that runs through them for each contrast."""
    groupings, over = _groupings(analysis, column), analysis.fitted.design.population
    try:
        found, index = subgroups.in_each_version(
            analysis, groupings, contrasts, over, None, _effects
        )
    except EstimationError as error:
        name = groupings[0][0].name
        raise EstimationError(f"The subgroups of {name!r} cannot be estimated. {error}") from error
    every = np.eye(len(found[0].values))
    table = pooled(found).table(analysis.fitted.design.link, None, alpha)
    # Under either method these effects come from the subgroups' own rows.
    is_thin = np.any([each.is_thin(every) for each in found], axis=0)
    table.loc[is_thin, table.columns.intersection([*EFFECT_COLUMNS, "fmi"])] = np.nan
    blocks = np.arange(len(every)).reshape(len(contrasts), -1)
    differences = np.vstack([np.diff(every[rows[~is_thin[rows]]], axis=0) for rows in blocks])
    pvalue = zero_test([each.combined(differences) for each in found])
    table.insert(len(EFFECT_COLUMNS), "interaction_pvalue", pvalue)
    return index, table


def _untested(name: Any) -> Finding:
    message = f"{name!r} has no test of interaction: it needs two subgroups with an estimate, and "
    return remark("interaction-untested", message + "more subjects or clusters than differences.")


def subgroup_table(analysis: Analysis, given: list[Any], alpha: float) -> pd.DataFrame:
    """By contrast if there are several, then by variable, and then by subgroup."""
    if not given:
        raise ValueError("Name at least one column whose subgroups are wanted.")
    design = analysis.fitted.design
    contrasts = read_contrasts(design, None)
    found = [variable_table(analysis, column, contrasts, alpha) for column in given]
    names = [index.name for index, _ in found]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"{quoted(repeated)} is given twice. Give each column a name of its own.")
    blocks = [
        table.iloc[k * len(index) : (k + 1) * len(index)]
        for k in range(len(contrasts))
        for index, table in found
    ]
    keys = [(index.name, level) for index, _ in found for level in index]
    rows = pd.MultiIndex.from_tuples(keys, names=["variable", "subgroup"])
    table = pd.concat(blocks).set_axis(subgroups.by_contrast(rows, contrasts))
    untested = [_untested(i.name) for i, each in found if each["interaction_pvalue"].isna().all()]
    return subgroups.with_doubts(table, analysis, contrasts, design.population, untested)
