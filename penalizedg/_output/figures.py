"""The numbers behind the figures of effects and of overlap."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._effects import profiles, subgroups
from .._effects.analysis import Analysis
from .._effects.contrasts import read_contrasts
from .._inference.balance import overlap_counts
from .._utils.checks import level_label
from . import describe
from .blocks import contrast_names
from .labels import Labels
from .plots import effects as effect_plots
from .plots.overlap import overlap


class Forest(NamedTuple):
    """The effects by contrast, their rows' names, and the variables that have no subgroups."""

    table: pd.DataFrame
    names: list[str]
    skipped: list[str]


def forest(analysis: Analysis, alpha: float, label: Labels) -> Forest:
    tables = [analysis.average.table(analysis.estimate.design.link, None, alpha)]
    count, names, skipped = len(tables[0]), ["Average effect"], []
    for variable, table in subgroups.within_modifiers(analysis, alpha):
        if table is None:
            skipped.append(label(variable))
            continue
        levels = list(table.index.get_level_values(-1)[: len(table) // count])
        shown = ["no", "yes"] if levels == [0, 1] else map(level_label, levels)
        names += [f"{label(variable)}: {level}" for level in shown]
        tables.append(table)
    contrasts = np.concatenate([np.arange(len(t)) // (len(t) // count) for t in tables])
    table = pd.concat(tables, ignore_index=True).iloc[np.argsort(contrasts, kind="stable")]
    return Forest(table, names, skipped)


def plot_effects(analysis: Analysis, modifier: Any, alpha: float, label: Labels, ax: Any) -> Any:
    estimate, design = analysis.estimate, analysis.estimate.design
    if modifier is None:
        table, names, _ = forest(analysis, alpha, label)
        return effect_plots.forest(design, table, names, alpha, label, ax)
    blips = [profiles.Blip(estimate, each, alpha) for each in read_contrasts(design, None)]
    tables = [profiles.effect_along(estimate, blip, modifier) for blip in blips]
    counts = describe.rows_along(analysis, tables[0].index)
    return effect_plots.curve(
        design, tables, contrast_names(design, label), counts, alpha, label, ax
    )


def plot_overlap(analysis: Analysis, label: Labels, ax: Any) -> Any:
    edges, counts = overlap_counts(analysis.problem.products)
    return overlap(analysis.estimate.design.treatment, edges, counts, label, ax)
