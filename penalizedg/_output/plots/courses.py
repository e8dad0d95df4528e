"""Plots over a course of treatment."""

from typing import Any

import numpy as np
import pandas as pd

from ..._utils.checks import Array, import_extra, plural
from .style import (
    BLUE,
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


def strategies(table: pd.DataFrame, name: str, alpha: float, ax: Any) -> Any:
    """Each strategy's mean over the visits, with its band. At a single visit, each has a row."""
    names = table.index.get_level_values("strategy").unique()
    if len(table) == len(names):
        count = int(table.index.get_level_values("visits")[0])
        name += f" after {count} {plural(count, 'visit')}"
        table = table.rename(columns={"mean": "effect"})
        return _in_rows(table, list(names), name, alpha, ax).figure
    ax = axes(ax)
    for k, (_, block) in enumerate(table.groupby(level="strategy", sort=False)):
        look = series(k, len(names), names[k])
        visits = block.index.get_level_values("visits")
        ax.plot(
            visits,
            block["mean"],
            marker=MARKERS[k % len(MARKERS)],
            ms=4,
            ls=LINES[k % len(LINES)],
            **look,
        )
        band = {"color": look["color"], "alpha": 0.15, "lw": 0}
        ax.fill_between(visits, block["lower"], block["upper"], **band)
    _whole_ticks(ax)
    ax.set(
        xlabel="Visits under the strategy",
        ylabel=f"{text(name)}\nwith {interval_name(alpha)}",
    )
    legend_above(ax)
    return ax.figure


def risk_curves(
    table: pd.DataFrame, origin: float, titles: tuple[str, str], alpha: float, ax: Any
) -> Any:
    """From a risk of 0 at the `origin`, with the numbers at risk below. `titles` are the axes'."""
    blocks = dict(list(table.groupby(level="strategy", sort=False)))
    ax = axes(ax, 4 + 0.2 * len(blocks))
    times = np.append(origin, next(iter(blocks.values()))["time"])
    ticker = import_extra("matplotlib.ticker", "plot", "Plotting")
    ticks = ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(origin, times[-1])
    ax.set_xticks(ticks := ticks[(ticks >= origin) & (ticks <= times[-1])])
    below: dict[str, Any] = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
    below |= {"fontsize": "small", "va": "top", "annotation_clip": False}
    is_shared = len({tuple(block["n_subjects"]) for block in blocks.values()}) == 1
    ax.annotate("At risk", (origin, 0), (0, -42), ha="center", **below)
    for k, (name, block) in enumerate(blocks.items()):
        look = series(k, len(blocks), name)
        mean, lower, upper = (np.append(0, block[each]) for each in ("mean", "lower", "upper"))
        ax.plot(times, mean, ls=LINES[k % len(LINES)], **look)
        ax.fill_between(times, lower, upper, color=look["color"], alpha=0.15, lw=0)
        if k and is_shared:
            continue
        colour = GREY if is_shared else look["color"]
        for tick in ticks[ticks < times[-1]]:  # in the period that the tick begins or lies in
            count = block["n_subjects"].iloc[
                np.searchsorted(times, tick + 1e-9 * abs(tick), "right") - 1
            ]
            ax.annotate(
                f"{count:,}",
                (tick, 0),
                (0, -55 - 12 * k),
                ha="center",
                color=colour,
                **below,
            )
    ax.set(xlabel=text(titles[0]), ylabel=f"{text(titles[1])}\nwith {interval_name(alpha)}")
    ax.set(xlim=(origin, times[-1]), ylim=(0, None))
    legend_above(ax)
    return ax.figure


def _whole_ticks(ax: Any) -> None:
    ticker = import_extra("matplotlib.ticker", "plot", "Plotting")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))


def _whiskers(table: pd.DataFrame) -> Array:
    return np.abs(table[["lower", "upper"]].to_numpy().T - table["effect"].to_numpy())


def _in_rows(table: pd.DataFrame, names: list[str], name: str, alpha: float, ax: Any) -> Any:
    ax = rows(ax, names, 0.4)
    ax.errorbar(table["effect"], range(len(table)), xerr=_whiskers(table), fmt="o", color=BLUE)
    ax.set_xlabel(f"{text(name, 60)}\nwith {interval_name(alpha)}")
    return ax


def policies(table: pd.DataFrame, name: str, alpha: float, ax: Any) -> Any:
    """Each policy's gain over treating no one."""
    ax = _in_rows(table, [each.capitalize() for each in table.index], name, alpha, ax)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    return ax.figure


def event_study(curves: dict[str, pd.DataFrame], name: str, alpha: float, ax: Any) -> Any:
    """Each curve's effects by the periods since the start. One that is alone shows its band."""
    ax = axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.axvline(-0.5, color=GREY, linewidth=0.8, linestyle=":", zorder=0)
    for k, (curve, table) in enumerate(curves.items()):
        look, shift = series(k, len(curves), curve), 0.6 * ((k + 0.5) / len(curves) - 0.5)
        if len(curves) == 1:
            look["label"] = "Effect"
            band = {"color": BLUE, "alpha": 0.15, "lw": 0, "label": "Uniform band"}
            ax.fill_between(table.index, table["uniform_lower"], table["uniform_upper"], **band)
        marks = {"fmt": MARKERS[k % len(MARKERS)], "ms": 4, "elinewidth": 1}
        ax.errorbar(table.index + shift, table["effect"], _whiskers(table), **marks, **look)
    _whole_ticks(ax)
    ax.set(xlabel="Periods since the start", ylabel=f"{text(name)}\nwith {interval_name(alpha)}")
    legend_above(ax)
    return ax.figure
