"""Plots of an effect's sensitivity to hidden confounding, and of a rule's gain."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..._data.design import Design
from ..._questions.rules.gains import Gains
from ..._questions.sensitivity.bounds import Bound, strength
from ..._questions.sensitivity.table import Contours
from ..._utils.checks import Array, import_extra, level_label
from ..decisions import POLICIES, gain_table
from ..labels import Labels
from .style import (
    BESIDE,
    BLUE,
    COLOURS,
    GREY,
    MARKERS,
    ORANGE,
    axes,
    interval_name,
    legend_above,
    text,
)

_LEAST_SHARE, _MOST_SHARE = 0.05, 0.99  # at the axes' ends; the bound is infinite at 1
_COLUMNS = 3


def _levels(nearest: Array, marked: list[float], is_ratio: bool) -> Array:
    """Round values, to past the marks and the effect's mirror image: the far corner is huge."""
    ticker, start = import_extra("matplotlib.ticker", "plot", "Plotting"), nearest[0, 0]
    reach = max(2.5 * abs(start), abs(nearest[len(nearest) * 2 // 3].mean() - start))
    reach = max([reach, *(1.2 * abs(value - start) for value in marked if np.isfinite(value))])
    ends = np.sort([start, np.clip(nearest[-1, -1], start - reach, start + reach)])
    levels = ticker.MaxNLocator(7).tick_values(*(np.exp(ends) if is_ratio else ends))
    levels = np.log(levels[levels > 0]) if is_ratio else levels
    return levels[(np.abs(levels) > 1e-9 * reach) & (levels > ends[0]) & (levels < ends[1])]


def _contour(ax: Any, bound: Bound, marks: dict[str, Array], is_ratio: bool) -> None:
    ticker = import_extra("matplotlib.ticker", "plot", "Plotting")
    farthest = np.max([np.full(2, 1.6 * bound.robustness), *(1.15 * m for m in marks.values())], 0)
    ends = np.clip(farthest, _LEAST_SHARE, [1, _MOST_SHARE])
    steps = np.linspace(0, 1, 150) ** 2  # finer near the axes, where the lines bend
    (outcome, treatment), side = np.outer(ends, steps), int(bound.centres[0] < 0)
    nearest = bound.bounds(strength(outcome[:, None], treatment))[side]

    def shown(value: float) -> str:
        return f"{np.exp(value) if is_ratio else value:.3g}"

    ax.set(xlim=(0, ends[1]), ylim=(0, ends[0]))
    marked = [bound.bounds(strength(*pair))[side] for pair in marks.values()]
    levels, order = _levels(nearest, marked, is_ratio), slice(None, None, 1 if side else -1)
    look: dict[str, Any] = {"colors": GREY, "linewidths": 0.8, "linestyles": "-"}
    lines = ax.contour(treatment, outcome, nearest, levels, **look)
    along = np.interp(levels, np.diag(nearest)[order], steps[order])
    places = [step * ends[::-1] for step in along if 0.04 < step < 0.97]
    ax.clabel(lines, fmt=shown, fontsize="small", colors="#555555", manual=places)
    if bound.robustness:
        ax.contour(treatment, outcome, nearest, [0], colors=ORANGE, linewidths=2)
        ax.plot([], [], color=ORANGE, lw=2, label=f"no effect (robustness {bound.robustness:.1%})")
    for k, (name, pair) in enumerate(marks.items()):
        colour, marker = [BLUE, *COLOURS[2:]][k % (len(COLOURS) - 1)], MARKERS[k % len(MARKERS)]
        name, point = text(f"like {name}: {shown(marked[k])}", BESIDE), np.minimum(pair, ends)[::-1]
        ax.plot(*point, marker, label=name, color=colour, clip_on=False, zorder=3)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(6, steps=(1, 2, 5, 10)))
        axis.set_major_formatter(ticker.PercentFormatter(1, 0))
    if ax.lines:  # a mark can be anywhere within the axes
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1.02), "borderaxespad": 0}
        ax.legend(frameon=False, ncols=2, fontsize="small", columnspacing=1, **place)


def _effect_names(design: Design, index: pd.Index, differences: bool, label: Labels) -> list[str]:
    """Each effect's arm and subgroup, where there are several."""
    if index.names == [None]:
        return [label(name) if len(index) > 1 else "" for name in index]
    compared = ""
    if differences:
        compared = f" {'over' if design.link.is_ratio else 'less'} the first subgroup"
    return [
        ", ".join(
            label(value) if name == "contrast" else f"{label(name)}: {level_label(value)}"
            for name, value in zip(index.names, row, strict=True)
        )
        + compared
        for row in index.to_frame(index=False).itertuples(index=False)
    ]


def sensitivity(design: Design, found: Contours, differences: bool, label: Labels, ax: Any) -> Any:
    count, is_ratio = len(found.bounds), design.link.is_ratio
    if ax is None and count > 1:
        pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
        columns = 2 if count == 4 else min(count, _COLUMNS)
        lines = -(-count // columns)
        figure = pyplot.figure(figsize=(4.6 * columns, 4.9 * lines), layout="constrained")
        ax = [figure.add_subplot(lines, columns, k + 1) for k in range(count)]
    if len(panels := np.ravel(ax)) != count:
        raise ValueError(f"There are {count} effect(s) to plot, so ax must be {count} Axes.")
    names = _effect_names(design, found.index, differences, label)
    treatment, outcome = label(design.treatment.name), label(design.outcome.name)
    for given, name, bound, marks in zip(panels, names, found.bounds, found.marks, strict=True):
        ax, title = axes(given, 5.4), "Too few subjects for a bound"
        if bound is not None:
            named = {" and ".join(map(label, group)): pair for group, pair in marks.items()}
            _contour(ax, bound, named, is_ratio)
            side, estimate = "Upper" if bound.centres[0] < 0 else "Lower", bound.centres[0]
            what = f"ratio of {np.exp(estimate):.3g}" if is_ratio else f"effect of {estimate:.3g}"
            title = f"{side} bound on the {what}"
        heights = [1 + line.get_label().count("\n") for line in ax.lines]
        pad = 16 + 13 * sum(sorted(heights)[len(heights) // 2 :])  # points, for the legend's lines
        heading = f"{text(name)}\n{title}" if name else title
        ax.set_title(heading, fontsize="medium", pad=pad)
        ax.set_xlabel(text(f"Confounder's share in the treatment ({treatment})"))
        ax.set_ylabel(text(f"Confounder's share in the outcome ({outcome})"))
    return ax.figure


def gain_curve(gains: Gains, name: str, alpha: float, ax: Any) -> Any:
    ax, (shares, effects, errors), table = axes(ax), gains.curve, gain_table(gains, alpha)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    reach = -stdtrit(gains.values.df[1], alpha / 2) * errors
    ax.fill_between(shares, effects - reach, effects + reach, color=BLUE, alpha=0.2, lw=0)
    ax.plot(shares, effects, color=BLUE, label="best first")
    ax.plot([0, gains.shares[1]], [0, table["effect"].iloc[1]], "--", color=GREY, label="at random")
    for k, row in enumerate(table.loc[POLICIES].itertuples()):
        look = {"fmt": MARKERS[k], "color": COLOURS[k + 1], "capsize": 3, "label": row.Index}
        ax.errorbar(row.share_treated, row.effect, row.upper - row.effect, **look)
    ax.xaxis.set_major_formatter("{x:.0%}")
    ax.set_xlabel("Share of visits treated")
    ax.set_ylabel(f"{text(name, 34)}\nwith {interval_name(alpha)}s")
    legend_above(ax)
    return ax.figure
