"""Plots. matplotlib is imported on first use."""

from typing import Any

import numpy as np
import pandas as pd

from .._inference.estimate import Estimate
from .._utils.checks import Array, import_extra
from .summary import CRITERION_LABELS

# Okabe and Ito's palette. Line styles, markers and labels carry the same information in print.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_BLUE, _ORANGE, _GREY = _COLOURS[0], _COLOURS[1], "#999999"
_MOST_LABELS = 20


def _axes(ax: Any, height: float = 4.0) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    if ax is None:
        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _as_text(name: object) -> str:
    return str(name).replace("$", r"\$")


def _two_axes(ax: Any) -> tuple[Any, Any]:
    if np.ndim(ax) == 1:
        if len(ax) != 2:
            raise ValueError(f"ax must be one Axes or a pair; got {len(ax)}.")
        return _axes(ax[0]), _axes(ax[1])
    ax = _axes(ax, 5.6)
    figure, cell = ax.figure, ax.get_subplotspec()
    if cell is None:
        raise ValueError("ax must be a subplot, which can be split in two, or a pair of Axes.")
    rows = cell.subgridspec(2, 1, height_ratios=(5, 2))
    ax.set_subplotspec(rows[0])
    ax.tick_params(labelbottom=False)
    return ax, _axes(figure.add_subplot(rows[1], sharex=ax))


def _spread_out(positions: Array, gap: float) -> Array:
    """Move labels apart, in order, so that neighbours are at least `gap` from each other."""
    order = np.argsort(positions)
    steps = gap * np.arange(len(order))
    slack = positions[order] - steps
    result = np.empty_like(positions)
    result[order] = (
        steps + (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2
    )
    return result


def path(estimate: Estimate, ax: Any) -> Any:
    selection = estimate.selection
    shown = selection.path.converged & (selection.path.pen_wt > 0)
    if shown.sum() < 2 or not len(selection.candidates):
        raise ValueError(
            "There is no path to plot: the fit has one penalty weight or no candidate."
        )
    top, bottom = _two_axes(ax)
    pen_wts, kept = selection.path.pen_wt[shown], selection.params[selection.candidates] != 0
    lines = (selection.path.params[:, selection.candidates] * selection.units)[shown]
    if not kept.all():
        dropped = top.plot(pen_wts, lines[:, ~kept], color=_GREY, linewidth=0.6, alpha=0.7)
        dropped[0].set_label("dropped candidates")
    order = np.flatnonzero(kept)[np.argsort(-np.abs(lines[-1, kept]))]
    colours = {k: _COLOURS[turn % len(_COLOURS)] for turn, k in enumerate(order)}
    for k in order:
        top.plot(pen_wts, lines[:, k], color=colours[k], linewidth=1.6)
    labelled, names = order[:_MOST_LABELS], estimate.candidate_names
    heights = _spread_out(lines[-1, labelled], 0.05 * np.ptp(top.get_ylim()))
    for k, height in zip(labelled, heights, strict=True):
        top.annotate(
            _as_text(names[k]),
            (pen_wts[-1], lines[-1, k]),
            (1.02, height),
            textcoords=("axes fraction", "data"),
            va="center",
            fontsize="small",
            arrowprops={
                "arrowstyle": "-",
                "color": colours[k],
                "linewidth": 0.6,
                "relpos": (0, 0.5),
            },
        )
    top.set_ylabel("Standardized coefficient" if estimate.options.standardize else "Coefficient")

    scores, chosen = selection.scores[estimate.options.criterion], selection.chosen
    bottom.plot(pen_wts, scores[shown], color="black", linewidth=1.2)
    if shown[chosen]:
        best = selection.path.pen_wt[chosen]
        bottom.plot(best, scores[chosen], "o", color=_ORANGE)
    for each in (top, bottom):
        each.set(xscale="log", xlim=(pen_wts[0] * 1.1, pen_wts[-1] / 1.1))
        if shown[chosen]:
            each.axvline(best, color=_ORANGE, linestyle="--", linewidth=1, label="best weight")
    ticker = import_extra("matplotlib.ticker", "plot", "Plotting")
    decades = np.log10(pen_wts[0] / pen_wts[-1])
    bottom.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    for each in (top, bottom):
        each.xaxis.set_major_formatter("{x:g}")
        each.xaxis.set_minor_formatter(ticker.NullFormatter())
    bottom.set(xlabel="Penalty weight", ylabel=CRITERION_LABELS[estimate.options.criterion])
    if top.get_legend_handles_labels()[0]:
        _legend_above(top)
    return top.figure


def _rows(ax: Any, names: Any, per_row: float) -> Any:
    """Axes with one named row for each of `names`, the first at the top."""
    ax = _axes(ax, 1.4 + per_row * len(names))
    ax.set_yticks(range(len(names)), [_as_text(name) for name in names])
    ax.set_ylim(len(names) - 0.4, -0.6)
    return ax


def _legend_above(ax: Any) -> None:
    ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)


def _whiskers(table: pd.DataFrame, centre: str) -> list[pd.Series]:
    return [table[centre] - table["lower"], table["upper"] - table[centre]]


def forest(estimate: Estimate, adjusted: pd.DataFrame, alpha: float, ax: Any) -> Any:
    naive = estimate.table(alpha).iloc[estimate.kept_blip]
    ax = _rows(ax, naive.index, 0.38)
    ax.axvline(0, color=_GREY, linewidth=0.8)
    for table, shift, style, colour, label in (
        (naive, -0.15, "o", _BLUE, "naive"),
        (adjusted, 0.15, "s", _ORANGE, "post-selection (simultaneous)"),
    ):
        places, face = np.arange(len(table)) + shift, colour if style == "o" else "white"
        look = {"fmt": style, "color": colour, "mfc": face, "ms": 5, "label": label}
        ax.errorbar(table["coef"], places, xerr=_whiskers(table, "coef"), **look)
    note = "The post-selection main effect has every candidate at 0."
    ax.set_xlabel(f"Coefficient, with {100 * (1 - alpha):g}% interval\n{note}")
    _legend_above(ax)
    return ax.figure


def effect_curve(estimate: Estimate, curve: pd.DataFrame, alpha: float, ax: Any) -> Any:
    ax = _axes(ax)
    ax.axhline(0, color=_GREY, linewidth=0.8)
    look = {"color": _BLUE, "label": f"{100 * (1 - alpha):g}% interval, ignoring selection"}
    if isinstance(curve.index, pd.CategoricalIndex):
        places = np.arange(len(curve))
        ax.errorbar(places, curve["effect"], _whiskers(curve, "effect"), fmt="o", capsize=4, **look)
        ax.set_xticks(
            places, [f"{v:g}" if isinstance(v, float) else _as_text(v) for v in curve.index]
        )
        ax.set_xlim(-0.5, len(curve) - 0.5)
    else:
        ax.fill_between(curve.index, curve["lower"], curve["upper"], alpha=0.25, lw=0, **look)
        ax.plot(curve.index, curve["effect"], color=_BLUE)
    design = estimate.design
    ax.set(
        xlabel=_as_text(curve.index.name),
        ylabel=_as_text(f"Effect of {design.treatment.name} on {design.outcome.name}"),
    )
    _legend_above(ax)
    return ax.figure


def overlap(estimate: Estimate, edges: Array, counts: Array, ax: Any) -> Any:
    ax, treatment = _axes(ax), estimate.design.treatment
    untreated, treated = (_as_text(f"{treatment.name} = {level}") for level in treatment.levels)
    ax.stairs(counts[1], edges, fill=True, color=_BLUE, label=treated)
    ax.stairs(
        -counts[0],
        edges,
        fill=True,
        facecolor="white",
        edgecolor=_ORANGE,
        hatch="////",
        linewidth=1,
        label=untreated,
    )
    ax.axhline(0, color="black", linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):,.10g}")
    ax.set(xlabel="Propensity", ylabel="Rows", xlim=(0, 1))
    _legend_above(ax)
    return ax.figure


def frequencies(shares: pd.Series, selected: Array, ax: Any) -> Any:
    if shares.empty:
        raise ValueError("There is nothing to plot: the model has no candidate modifier.")
    order = np.argsort(-shares.to_numpy(), kind="stable")
    shown, rest = np.split(order, [np.clip((shares >= 0.1).sum(), _MOST_LABELS, 2 * _MOST_LABELS)])
    ax = _rows(ax, shares.index[shown], 0.2)
    for which, colour, label in (
        (selected[shown], _BLUE, "selected in the fit"),
        (~selected[shown], "#CCCCCC", "dropped in the fit"),
    ):
        if which.any():
            ax.barh(
                np.flatnonzero(which), 100 * shares.iloc[shown[which]], color=colour, label=label
            )
    others = (
        f"\n{len(rest)} more candidates, none above {shares.iloc[rest].max():.0%}"
        if len(rest)
        else ""
    )
    ax.set(xlabel=f"Resamples that selected it (%){others}", xlim=(0, 100))
    _legend_above(ax)
    return ax.figure
