"""The plot of the rows' effects in order, with their check on held-out subjects."""

from typing import Any

import numpy as np
import pandas as pd

from ..._data.design import Design
from ..blocks import contrast_names
from ..labels import Labels
from .effects import effect_axis, no_effect
from .style import (
    BLUE,
    COLOURS,
    GREY,
    LINES,
    MARKERS,
    ORANGE,
    axes,
    interval_name,
    legend_above,
    series,
)

_APART = 0.025  # of the axis, between the marks of two arms
_QUARTERS = "held-out quarters"


def spread(
    design: Design,
    curves: list[pd.DataFrame],
    marks: list[pd.DataFrame],
    alpha: float,
    label: Labels,
    ax: Any,
) -> Any:
    """For each contrast, `curves` has the effects by `rank`, and `marks` those of equal groups."""
    ax, names = axes(ax), contrast_names(design, label)
    no_effect(ax.axhline, design)
    for k, (curve, groups, name) in enumerate(zip(curves, marks, names, strict=True)):
        is_alone = len(names) == 1
        look = (
            {"color": BLUE, "label": "rows' effects"} if is_alone else series(k, len(names), name)
        )
        band = {"alpha": 0.2, "lw": 0, "color": look["color"]}
        ax.fill_between(curve["rank"], curve["lower"], curve["upper"], **band)
        ax.plot(curve["rank"], curve["effect"], linestyle=LINES[k % len(LINES)], **look)
        places = (np.arange(len(groups)) + 0.5) / len(groups) + _APART * (k - (len(names) - 1) / 2)
        ax.errorbar(
            places,
            groups["effect"],
            np.abs(groups[["lower", "upper"]].to_numpy().T - groups["effect"].to_numpy()),
            fmt=MARKERS[k % len(MARKERS)],
            capsize=4,
            color=ORANGE if is_alone else COLOURS[k % len(COLOURS)],
            label=_QUARTERS if is_alone else None,
        )
    if len(names) > 1:  # in the colour of no one arm
        ax.errorbar([], [], [], fmt=MARKERS[0], capsize=4, color=GREY, label=_QUARTERS)
    ax.set(xlim=(0, 1), xticks=np.linspace(0, 1, 5), xlabel="Rows, in the order of their effects")
    ax.xaxis.set_major_formatter("{x:.0%}")
    effect_axis(ax, "y", design, label, f"with {interval_name(alpha)}s")
    legend_above(ax)
    return ax.figure
