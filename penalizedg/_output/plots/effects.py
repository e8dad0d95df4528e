"""Plots of effects. Ratios get a logarithmic axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._data.design import Design
from ..._utils.checks import Array, import_extra, level_label
from ..blocks import contrast_names
from ..formats.tables import DASH, p_value
from ..labels import Labels
from .style import (
    ALONG,
    GREY,
    LINES,
    MARKERS,
    axes,
    interval_name,
    legend_above,
    rows,
    series,
    text,
)

_SHARE_OF_AXES = 0.08  # the height of the histogram under a curve


def no_effect(draw: Any, design: Design) -> None:
    draw(int(design.link.is_ratio), color=GREY, linewidth=0.8, zorder=0)


def _where_rows_lie(ax: Any, counts: Array, edges: Array) -> None:
    """A low histogram along the bottom, which leaves the axes' limits alone."""
    patches = import_extra("matplotlib.patches", "plot", "Plotting")
    look = {"color": GREY, "alpha": 0.6, "lw": 0, "transform": ax.get_xaxis_transform()}
    ax.add_artist(patches.StepPatch(_SHARE_OF_AXES * counts / counts.max(), edges, **look))
    ax.set_ymargin(1.7 * _SHARE_OF_AXES)


def effect_axis(ax: Any, which: str, design: Design, label: Labels, note: str) -> None:
    """Call it after drawing: the ticks depend on the range."""
    axis, is_ratio = getattr(ax, f"{which}axis"), design.link.is_ratio
    if is_ratio:
        ticker = import_extra("matplotlib.ticker", "plot", "Plotting")
        ax.set(**{f"{which}scale": "log"})
        low, high = axis.get_view_interval()
        # Over less than a decade, powers of ten would leave the axis all but bare.
        subs = (1, 2, 5) if high / low < 300 else (1,)
        even, by_decade = ticker.MaxNLocator(8, steps=(1, 2, 5, 10)), ticker.LogLocator(subs=subs)
        axis.set_major_locator(even if high / low < 10 else by_decade)
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(ticker.NullLocator())
    name = f"Effect of {label(design.treatment.name)} on {label(design.outcome.name)}"
    details = []
    if design.treatment.kind == "dose":
        details.append("per unit")
    if is_ratio:
        details.append("ratio")
    if details:
        name += f" ({', '.join(details)})"
    written = text(name, ALONG - 4)
    if note:
        written += f"\n{text(note)}"
    axis.set_label_text(written)


def _points(ax: Any, table: pd.DataFrame, places: Array, names: list[str], upright: bool) -> None:
    """`table` runs through `places` for each of the contrasts `names`."""
    for k, name in enumerate(names):
        block = table.iloc[k * len(places) : (k + 1) * len(places)]
        centres = block["effect"].to_numpy()
        whiskers = np.abs(block[["lower", "upper"]].to_numpy().T - centres)
        shifted = places + (k - (len(names) - 1) / 2) * 0.6 / len(names)
        look = {"fmt": MARKERS[k % len(MARKERS)], "ms": 5, **series(k, len(names), name)}
        if upright:
            ax.errorbar(shifted, centres, whiskers, capsize=4, **look)
        else:
            ax.errorbar(centres, shifted, xerr=whiskers, **look)


def _beside(ax: Any, heights: Array, pvalues: pd.Series) -> None:
    """The tests of interaction, as a column to the right of the axes."""
    look = {"xycoords": ax.get_yaxis_transform(), "va": "center", "fontsize": "small"}
    ax.annotate("Interaction p", (1.02, 0), weight="bold", **look)
    for height, pvalue in zip(heights, pvalues, strict=True):
        ax.annotate(DASH if np.isnan(pvalue) else p_value(pvalue), (1.02, height), **look)


def forest(
    design: Design, table: pd.DataFrame, names: Sequence[str], alpha: float, label: Labels, ax: Any
) -> Any:
    """`table` runs through the rows `names` for each contrast, and numbers their `variable`."""
    contrasts = contrast_names(design, label)
    ax = rows(ax, names, 0.14 + 0.14 * len(contrasts), 1.5 + 0.2 * len(contrasts))
    no_effect(ax.axvline, design)
    _points(ax, table, np.arange(len(names)), contrasts, upright=False)
    variables = table["variable"].to_numpy()[: len(names)]
    starts = 1 + np.flatnonzero(np.diff(variables))
    for start in starts:
        ax.axhline(start - 0.5, color="#DDDDDD", linewidth=0.6, zorder=0)
    if "interaction_pvalue" in table:
        middles = (starts + np.append(starts[1:], len(names)) - 1) / 2
        _beside(ax, middles, table["interaction_pvalue"].iloc[starts])
    effect_axis(ax, "x", design, label, f"with {interval_name(alpha)}")
    legend_above(ax)
    return ax.figure


def curve(
    design: Design,
    tables: list[pd.DataFrame],
    names: list[str],
    counts: Array | None,
    note: str,
    label: Labels,
    ax: Any,
) -> Any:
    """One table per contrast. `counts` has the rows at each level, or in even bins of the range."""
    ax, grid = axes(ax), tables[0].index
    no_effect(ax.axhline, design)
    if isinstance(grid, pd.CategoricalIndex):
        places, ticks = np.arange(len(grid)), [level_label(value) for value in grid]
        _points(ax, pd.concat(tables), places, names, upright=True)
        width = 60 // len(grid)  # the characters that fit under each level
        if width < min(7, max(map(len, ticks)) + 1):
            ax.set_xticks(places, [text(tick, 24) for tick in ticks], rotation=90, fontsize="small")
        else:
            ax.set_xticks(places, [text(tick, width) for tick in ticks])
        ax.set_xlim(-0.5, len(grid) - 0.5)
        if counts is not None:  # a bar, and then a gap, at each level
            edges = np.add.outer(places, [-0.2, 0.2]).ravel()
            _where_rows_lie(ax, np.kron(counts, [1, 0])[:-1], edges)
    else:
        for k, (table, name) in enumerate(zip(tables, names, strict=True)):
            look = series(k, len(names), name)
            band = {"alpha": 0.2, "lw": 0, "color": look["color"]}
            ax.fill_between(grid, table["lower"], table["upper"], **band)
            ax.plot(grid, table["effect"], linestyle=LINES[k % len(LINES)], **look)
        if counts is not None:
            _where_rows_lie(ax, counts, np.linspace(grid[0], grid[-1], len(counts) + 1))
    effect_axis(ax, "y", design, label, note)
    xlabel = label(grid.name)
    if counts is not None:
        xlabel += " (bars: where the rows lie)"
    ax.set_xlabel(text(xlabel, 60))
    legend_above(ax)
    return ax.figure


def over_lags(
    design: Design, table: pd.DataFrame, cumulative: bool, alpha: float, label: Labels, ax: Any
) -> Any:
    """`table` runs through the contrasts for each lag."""
    ax, names = axes(ax), contrast_names(design, label)
    lags = np.arange(len(table) // len(names))
    order = np.arange(len(table)).reshape(len(lags), -1).T.ravel()
    no_effect(ax.axhline, design)
    _points(ax, table.iloc[order], lags, names, upright=True)
    note = f"with {interval_name(alpha)}"
    if cumulative:
        note = f"cumulative, {note}"
    effect_axis(ax, "y", design, label, note)
    ax.set(xticks=lags[:: 1 + len(lags) // 20], xlabel="Visits after treatment")
    ax.set_xlim(-0.5, len(lags) - 0.5)
    legend_above(ax)
    return ax.figure
