"""Plots of how the modifiers were chosen."""

from typing import Any

import numpy as np
import pandas as pd

from ..._fitting.fitted import FittedModel
from ..._utils.checks import Array, import_extra
from ..labels import Labels
from ..path_table import CRITERION_LABELS
from .style import BESIDE, BLUE, COLOURS, GREY, ORANGE, axes, legend_above, rows, text

_MOST_LABELS = 20  # as many as fit beside the path at the default height


def _one_line(name: str) -> str:
    half = BESIDE // 2
    shortened = f"{name[: half - 1]}\N{HORIZONTAL ELLIPSIS}{name[-half:]}"
    return text(name if len(name) < BESIDE else shortened)


def _two_axes(ax: Any) -> tuple[Any, Any]:
    if np.ndim(ax) == 1:
        if len(ax) != 2:
            raise ValueError(f"ax must be one Axes or a pair; got {len(ax)}.")
        return axes(ax[0]), axes(ax[1])
    ax = axes(ax, 5.6)
    figure, cell = ax.figure, ax.get_subplotspec()
    if cell is None:
        raise ValueError("ax must be a subplot, which can be split in two, or a pair of Axes.")
    rows = cell.subgridspec(2, 1, height_ratios=(5, 2))
    ax.set_subplotspec(rows[0])
    ax.tick_params(labelbottom=False)
    return ax, axes(figure.add_subplot(rows[1], sharex=ax))


def _spread_out(positions: Array, low: float, high: float) -> Array:
    """Move labels apart, in order, so that the most there can be just fill the axis."""
    order = np.argsort(positions)
    steps = (high - low) / _MOST_LABELS * np.arange(len(order))
    slack = np.clip(positions[order] - steps, low, high - steps.max(initial=0))
    result = np.empty_like(positions)
    pushed_up, pushed_down = np.maximum.accumulate(slack), np.minimum.accumulate(slack[::-1])[::-1]
    result[order] = steps + (pushed_up + pushed_down) / 2
    return result


def path(fitted: FittedModel, label: Labels, ax: Any) -> Any:
    method, selection = fitted.require_path(), fitted.selection
    shown = selection.path.converged & (selection.path.pen_wt > 0)
    if shown.sum() < 2 or not len(selection.candidates):
        raise ValueError(
            "There is no path to plot: the fit has one penalty weight or no candidate."
        )
    top, bottom = _two_axes(ax)
    pen_wts, kept = selection.path.pen_wt[shown], selection.params[selection.candidates] != 0
    lines = (selection.path.params[:, selection.candidates] * selection.units)[shown]
    if not kept.all():
        dropped = top.plot(pen_wts, lines[:, ~kept], color=GREY, linewidth=0.6, alpha=0.7)
        dropped[0].set_label("dropped candidates")
    order = np.flatnonzero(kept)[np.argsort(-np.abs(lines[-1, kept]))]
    colours = {k: COLOURS[turn % len(COLOURS)] for turn, k in enumerate(order)}
    for k in order:
        top.plot(pen_wts, lines[:, k], color=colours[k], linewidth=1.6)
    labelled, names = order[:_MOST_LABELS], fitted.candidate_names
    heights = _spread_out(lines[-1, labelled], *top.get_ylim())
    look = {"textcoords": ("axes fraction", "data"), "va": "center", "fontsize": "small"}
    for k, height in zip(labelled, heights, strict=True):
        leader = {"arrowstyle": "-", "color": colours[k], "linewidth": 0.6, "relpos": (0, 0.5)}
        end = (pen_wts[-1], lines[-1, k])
        top.annotate(_one_line(label(names[k])), end, (1.02, height), arrowprops=leader, **look)
    top.set_ylabel("Standardized coefficient" if method.standardize else "Coefficient")

    scores, chosen = selection.scores[method.criterion], selection.chosen
    bottom.plot(pen_wts, scores[shown], color="black", linewidth=1.2)
    if shown[chosen]:
        best = selection.path.pen_wt[chosen]
        bottom.plot(best, scores[chosen], "o", color=ORANGE)
    for each in (top, bottom):
        each.set(xscale="log", xlim=(pen_wts[0] * 1.1, pen_wts[-1] / 1.1))
        if shown[chosen]:
            each.axvline(best, color=ORANGE, linestyle="--", linewidth=1, label="best weight")
    ticker = import_extra("matplotlib.ticker", "plot", "Plotting")
    decades = np.log10(pen_wts[0] / pen_wts[-1])
    bottom.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    for each in (top, bottom):
        each.xaxis.set_major_formatter("{x:g}")
        each.xaxis.set_minor_formatter(ticker.NullFormatter())
    bottom.set(xlabel="Penalty weight", ylabel=CRITERION_LABELS[method.criterion])
    legend_above(top)
    return top.figure


def frequencies(shares: pd.Series, selected: Array, label: Labels, ax: Any) -> Any:
    if shares.empty:
        raise ValueError("There is nothing to plot: the model has no candidate modifier.")
    order = np.argsort(-shares.to_numpy(), kind="stable")
    shown, rest = np.split(order, [np.clip((shares >= 0.1).sum(), _MOST_LABELS, 2 * _MOST_LABELS)])
    ax = rows(ax, [label(name) for name in shares.index[shown]], 0.2)
    for was_kept, colour, verb in ((True, BLUE, "selected"), (False, "#CCCCCC", "dropped")):
        if len(places := np.flatnonzero(selected[shown] == was_kept)):
            percent = 100 * shares.iloc[shown[places]]
            ax.barh(places, percent, color=colour, label=f"{verb} in the fit")
    xlabel = "Resamples that selected it (%)"
    if len(rest):
        xlabel += f"\n{len(rest)} more candidates, none above {shares.iloc[rest].max():.0%}"
    ax.set(xlabel=xlabel, xlim=(0, 100))
    legend_above(ax)
    return ax.figure
