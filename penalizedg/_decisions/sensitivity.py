"""How far a hidden confounder could move the average effects."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._effects.analysis import Analysis
from .._effects.averages import average
from .._effects.contrasts import read_contrasts
from .._effects.groupings import Grouping, cross, read_grouping
from .._effects.subgroups import average_table, by_cell, has_candidates, with_cells
from .._inference.full import FIT_ERRORS
from .._learning.revising import without_thin
from .._snmm.thin import HANDFUL
from .._utils.checks import Array, quoted
from .._utils.warnings import SparseModifierWarning, warn
from .bounds import Bound, bounds_of, e_value, strength
from .exposure import Exposure, Question, covariates, read_benchmark, subgroup_names

_BOUNDS, _ROBUSTNESS = ["least", "most", "lower", "upper"], ["robustness", "robustness_ci"]
_MARKED = 3  # covariates in a plot that names none; weaker ones would crowd its corner
_MOST_PANELS = 12  # four rows of three fill a page


def bounded(
    analysis: Analysis, given: list[Any], over: str, differences: bool
) -> tuple[list[Bound | None], Exposure]:
    """For each row of `average_table`. A subgroup with a handful of subjects has no bound."""
    design, options = analysis.estimate.design, analysis.estimate.options
    full, contrasts = analysis.full.flexible, read_contrasts(design, None)
    problem, subgroups, within = full.problem, None, np.eye(1)
    if given:
        groupings = [read_grouping(design, analysis.source, column) for column in given]
        found, index = by_cell(analysis, groupings, contrasts, over, given)
        codes, within = cross(groupings)[1], np.eye(len(index))
        subgroups, within = (len(index), codes), (within - within[0])[1:] if differences else within
        if not has_candidates(design, given):
            wider = with_cells(problem, Grouping("subgroup", list(index), codes))
            problem = without_thin(wider) if options.is_adaptive and wider is not problem else wider
    else:
        found = average(full, contrasts, over)
    weights = np.kron(np.eye(len(contrasts)), within)
    exposure = Exposure(problem, options, Question(contrasts, over, subgroups, weights))
    bounds = bounds_of(found.combined(weights), exposure.effects, exposure.scales)
    is_thin = found.is_thin(weights) & bool(given)
    return [None if thin else each for each, thin in zip(bounds, is_thin, strict=True)], exposure


def _e_values(averages: pd.DataFrame, differences: bool) -> dict[str, Array]:
    """Two subgroups can be confounded in opposite ways, so each need move by only the root."""
    effect, lower, upper = np.log(averages[["effect", "lower", "upper"]].to_numpy().T)
    nearer, count = np.maximum(np.maximum(lower, -upper), 0), 1 + differences
    return {"e_value": e_value(effect / count), "e_value_ci": e_value(nearer / count)}


def sensitivity_table(
    analysis: Analysis,
    given: list[Any],
    over: str,
    differences: bool,
    shares: tuple[float, float],
    benchmark: Any,
    alpha: float,
) -> pd.DataFrame:
    problem = analysis.problem  # first, as without the rows no other error would be the cause
    names = None if benchmark is None else read_benchmark(problem, benchmark, given)
    averages = average_table(analysis, given, over, differences, None, alpha)
    bounds, exposure = bounded(analysis, given, over, differences)
    used = np.outer(shares, np.ones(len(bounds))) if names is None else exposure.shares_of(names)
    rows = [
        [np.nan] * 6
        if each is None
        else [
            *each.bounds(size),
            *each.limits(size, alpha),
            each.robustness,
            each.robustness_ci(alpha),
        ]
        for each, size in zip(bounds, strength(*used), strict=True)
    ]
    table = pd.DataFrame(rows, averages.index, _BOUNDS + _ROBUSTNESS)
    table.insert(0, "effect", averages["effect"].to_numpy())
    if analysis.estimate.design.link == "log":
        with np.errstate(over="ignore", divide="ignore"):
            table[_BOUNDS] = np.exp(table[_BOUNDS])
            table = table.assign(**_e_values(averages, differences))
    if len(thin := table.index[table["least"].isna() & table["effect"].notna()]):
        warn(
            f"There are no bounds for {quoted(thin)}: they need more than {HANDFUL} subjects with "
            "each treatment in a subgroup. Merge small subgroups.",
            SparseModifierWarning,
        )
    table.attrs.update(outcome_share=used[0].tolist(), treatment_share=used[1].tolist())
    return table


class Contours(NamedTuple):
    """What a plot shows of each effect: its bound, and the two shares of each benchmark."""

    index: pd.Index
    bounds: list[Bound | None]
    marks: list[dict[tuple[str, ...], Array]]


def contours(
    analysis: Analysis, given: list[Any], over: str, differences: bool, benchmark: Any
) -> Contours:
    """Without a `benchmark`, each effect gets the covariates that would move it most."""
    problem, shares = analysis.problem, {}
    listed = list(benchmark) if isinstance(benchmark, list | tuple) else [benchmark]
    named = [] if benchmark is None else [read_benchmark(problem, each, given) for each in listed]
    index = average_table(analysis, given, over, differences, None, 0.05).index
    if len(index) > _MOST_PANELS:
        raise ValueError(
            f"That is {len(index)} effects, and a figure holds {_MOST_PANELS}. Merge subgroups, "
            "or read the table of sensitivity()."
        )
    bounds, exposure = bounded(analysis, given, over, differences)
    for names in named:
        shares[tuple(names)] = exposure.shares_of(names).T
    if benchmark is None and not problem.options.known_scores:
        for name in covariates(problem.design):
            with suppress(*FIT_ERRORS):
                if name not in subgroup_names(given):
                    shares[name,] = exposure.shares_of([name]).T
    marks = []
    for k in range(len(index)):
        ranked = sorted(shares, key=lambda names: -strength(*shares[names][k]))
        marks.append({names: shares[names][k] for names in ranked[: len(named) or _MARKED]})
    return Contours(index, bounds, marks)
