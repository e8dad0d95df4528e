"""The effect in prespecified subgroups, with a test of interaction for each variable."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ..._methods.base import FullModel
from ..._utils.checks import Array, quoted
from ..._utils.errors import EstimationError
from ..._utils.linalg import gram, independent_columns, invert, quadratic_forms
from ..._utils.pooling import joint_test
from ..._utils.warnings import Finding, remark
from ..analysis import Analysis
from ..contrasts import EFFECT_COLUMNS, Contrast, read_contrasts
from ..estimates import Estimates, pooled
from . import subgroups
from .groupings import Grouping, is_measurement, read_by
from .means import effects_of, means_of
from .outcomes import without_eventless


def _squared_distances(influences: Array, inverse: Array) -> float:
    return float(np.sum(quadratic_forms(inverse, influences.T) ** 2))


def zero_test(answers: list[Estimates]) -> float:
    """The p-value of all q values being 0, from each imputation's `answers`; NaN if there is none.

    With c the influences and C their cross-products, C rests on n = q (q + 2) / sum (c' C^-1 c)^2
    subjects in effect. As with Hotelling's test, the Wald statistic times (n - q + 1) / (n q) is
    then taken as F on q and n - q + 1 degrees of freedom. For one value that is its own t test.
    """
    count, covariances = len(answers[0].values), [each.influences.total(gram) for each in answers]
    if not count or not all(independent_columns(each).all() for each in covariances):
        return np.nan
    sums = [
        answer.influences.total(_squared_distances, invert(covariance))
        for answer, covariance in zip(answers, covariances, strict=True)
    ]
    effective = np.minimum(count * (count + 2) / np.array(sums), answers[0].n_units - 1).mean()
    if (df := effective - count + 1) <= 0:
        return np.nan
    test = joint_test(np.array([each.values for each in answers]), np.array(covariances), df)
    return float(fdtrc(count, test.df, test.statistic * df / effective))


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
