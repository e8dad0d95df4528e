"""The numbers behind the figures of effects and of overlap."""

from contextlib import suppress
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks.balance import overlap_counts
from .._data.design import Design
from .._data.reading.containers import names_as_list
from .._fitting.fitted import FittedModel
from .._questions.analysis import Analysis
from .._questions.contrasts import read_contrasts
from .._questions.effects import profiles, subgroups
from .._questions.effects.interactions import subgroup_table
from .._utils.checks import level_label, quoted
from .._utils.errors import EstimationError
from .._utils.threads import single_threaded
from . import describe
from .blocks import average_name, contrast_names
from .labels import Labels
from .plots import effects as effect_plots
from .plots.overlap import overlap
from .plots.style import interval_name

_MOST_LINES = 13  # a factor of a product has no more levels, and a legend holds no more


class Forest(NamedTuple):
    """The effects by contrast, their rows' names, and the variables that have no subgroups."""

    table: pd.DataFrame
    names: list[str]
    skipped: list[str]


@single_threaded()
def _prespecified(analysis: Analysis, columns: list[Any], alpha: float) -> list[tuple[Any, Any]]:
    return list(subgroup_table(analysis, columns, alpha).groupby(level="variable", sort=False))


def forest(analysis: Analysis, alpha: float, label: Labels, columns: Any = None) -> Forest:
    """Within these `columns`, or else within the selected modifiers."""
    tables = [analysis.average.table(analysis.fitted.design.link, None, alpha)]
    count, names, skipped = len(tables[0]), [average_name(analysis.fitted.design)], []
    found = (
        subgroups.within_modifiers(analysis, alpha)
        if columns is None
        else _prespecified(analysis, list(columns), alpha)
    )
    for variable, table in found:
        if table is None:
            skipped.append(label(variable))
            continue
        levels = list(table.index.get_level_values(-1)[: len(table) // count])
        names += label.subgroups(variable, levels)
        tables.append(table)
    contrasts = np.concatenate([np.arange(len(t)) // (len(t) // count) for t in tables])
    table = pd.concat([t.assign(variable=k) for k, t in enumerate(tables)], ignore_index=True)
    return Forest(table.iloc[np.argsort(contrasts, kind="stable")], names, skipped)


def numeric_modifiers(fitted: FittedModel) -> list[str]:
    """The variables of selected modifiers that have more than a few values."""
    design = fitted.design
    blip = profiles.Blip(fitted, read_contrasts(design, None)[0], 0.05)
    found = []
    for name in design.variables(blip.columns):
        with suppress(EstimationError):  # its range is not known
            if not isinstance(profiles.grid_of(design, blip, name), pd.CategoricalIndex):
                found.append(name)
    return found


def plot_effects(analysis: Analysis, modifier: Any, alpha: float, label: Labels, ax: Any) -> Any:
    fitted, design = analysis.fitted, analysis.fitted.design
    modifier = names_as_list(modifier)
    if modifier is None or isinstance(modifier, list | tuple):
        table, names, _ = forest(analysis, alpha, label, modifier)
        return effect_plots.forest(design, table, names, alpha, label, ax)
    blips = [profiles.Blip(fitted, each, alpha) for each in read_contrasts(design, None)]
    others = profiles.partners(design, blips[0], modifier)
    grid, contrasts = _estimated(design, blips[0], modifier), contrast_names(design, label)
    settings = list(product(*(_typical(analysis, blips[0], name) for name in others)))
    if len(settings) > _MOST_LINES:
        raise EstimationError(
            f"{modifier!r} interacts with {quoted(others)}; use get_effect on a grid of them."
        )
    tables, names = [], []
    for (blip, contrast), setting in product(zip(blips, contrasts, strict=True), settings):
        fixed = dict(zip(others, setting, strict=True))
        tables.append(profiles.effect_along(fitted, blip, grid, fixed))
        shown = [f"{label(name)}: {level_label(value)}" for name, value in fixed.items()]
        if len(blips) > 1 or not fixed:
            shown.insert(0, contrast)
        names.append(", ".join(shown))
    counts = describe.rows_along(analysis, grid)
    note = interval_name(alpha)
    if fitted.ignores_selection:
        note += ", ignoring selection"
    elif fitted.thresholds:
        note += ", given the selection"
    return effect_plots.curve(design, tables, names, counts, note, label, ax)


def _estimated(design: Design, blip: profiles.Blip, variable: str) -> pd.Index:
    """The variable's grid, without the levels that are too thin for an effect of their own."""
    grid = profiles.grid_of(design, blip, variable)
    terms = [term for term in design.levels if design.factors[term].variables == (variable,)]
    names = ({f"{t}[{p}{level}]" for t in terms for p in ("", "T.")} for level in grid)
    return grid[[spellings.isdisjoint(design.thin) for spellings in names]]


def _typical(analysis: Analysis, blip: profiles.Blip, variable: str) -> list[Any]:
    """A variable's levels, or a low, a middle and a high value of it."""
    grid = _estimated(analysis.fitted.design, blip, variable)
    if isinstance(grid, pd.CategoricalIndex):
        return list(grid)
    counts = describe.rows_along(analysis, grid)
    shares = [0, 1] if counts is None else np.append(0, np.cumsum(counts) / counts.sum())
    values = np.interp([0.15, 0.5, 0.85], shares, np.linspace(grid[0], grid[-1], len(shares)))
    return (values.round(1 - int(np.floor(np.log10(values[-1] - values[0])))) + 0.0).tolist()


def plot_overlap(analysis: Analysis, label: Labels, ax: Any) -> Any:
    edges, counts = overlap_counts(analysis.stacked_products)
    counts = counts / len(analysis.versions)
    return overlap(analysis.fitted.design.assigned.treatment, edges, counts, label, ax)
