"""Plots over a course of treatment."""

from typing import Any

import numpy as np
import pandas as pd

from ..._utils.checks import Array, import_extra
from ..labels import Labels
from .style import (
    BLUE,
    GREY,
    LINES,
    MARKERS,
    ORANGE,
    axes,
    interval_name,
    legend_above,
    rows,
    series,
    text,
)


def strategies(table: pd.DataFrame, name: str, alpha: float, label: Labels, ax: Any) -> Any:
    """Each strategy's mean over the visits, with its band."""
    ax, names = axes(ax), table.index.get_level_values("strategy").unique()
    for k, (_, block) in enumerate(table.groupby(level="strategy", sort=False)):
        look, visits = (
            series(k, len(names), label.level(names[k])),
            block.index.get_level_values("visits"),
        )
        ax.plot(
            visits,
            block["mean"],
            marker=MARKERS[k % len(MARKERS)],
            ms=4,
            ls=LINES[k % len(LINES)],
            **look,
        )
        if len(block) > 1:
            ax.fill_between(
                visits, block["lower"], block["upper"], color=look["color"], alpha=0.15, lw=0
            )
        else:
            ax.vlines(visits, block["lower"], block["upper"], color=look["color"])
    _whole_ticks(ax)
    ax.set(
        xlabel="Visits under the strategy",
        ylabel=f"{text(name)}\nwith {interval_name(alpha)}",
    )
    legend_above(ax)
    return ax.figure


def _whole_ticks(ax: Any) -> None:
    ticker = import_extra("matplotlib.ticker", "plot", "Plotting")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))


def _whiskers(table: pd.DataFrame) -> Array:
    return np.abs(table[["lower", "upper"]].to_numpy().T - table["effect"].to_numpy())


def policies(table: pd.DataFrame, name: str, alpha: float, ax: Any) -> Any:
    """Each policy's gain over treating no one."""
    ax = rows(ax, [each.capitalize() for each in table.index], 0.4)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.errorbar(table["effect"], range(len(table)), xerr=_whiskers(table), fmt="o", color=BLUE)
    ax.set_xlabel(f"{text(name)}\nwith {interval_name(alpha)}")
    return ax.figure


def event_study(before: pd.DataFrame, after: pd.DataFrame, name: str, alpha: float, ax: Any) -> Any:
    """The placebo effects by lag, and then the effects by the number of visits treated."""
    ax = axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.axvline(-0.5, color=GREY, linewidth=0.8, linestyle=":", zorder=0)
    for table, places, look in (
        (
            before,
            -before.index,
            {"fmt": "s", "color": ORANGE, "label": "Placebo: an earlier change"},
        ),
        (after, after.index - 1, {"fmt": "o", "color": BLUE, "label": "Effect"}),
    ):
        if len(table):
            ax.errorbar(places, table["effect"], _whiskers(table), capsize=4, **look)
    _whole_ticks(ax)
    ax.set(
        xlabel="Visits since the start",
        ylabel=f"{text(name)}\nwith {interval_name(alpha)}",
    )
    legend_above(ax)
    return ax.figure
