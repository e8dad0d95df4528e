"""The plot that shows whether every kind of subject could have had every treatment."""

from typing import Any

from ..._data.treatments import Treatment
from ..._utils.checks import Array
from ..labels import Labels
from .style import BLUE, LINES, ORANGE, axes, legend_above, series, text

_LOW = [0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2]
_TICKS = [*_LOW, 0.5, *(1 - tick for tick in reversed(_LOW))]


def overlap(treatment: Treatment, edges: Array, counts: Array, label: Labels, ax: Any) -> Any:
    ax, is_rare, ylabel = axes(ax), treatment.kind != "dose" and edges[0] > 0, "Rows"
    if treatment.kind == "binary":
        if is_rare:  # beside the other's counts, the rare arm would be a flat line
            counts, ylabel = 100 * counts / counts.sum(axis=1)[:, None], "% of the arm's rows"
        untreated, treated = (series(0, 2, arm)["label"] for arm in label.arms(treatment))
        ax.stairs(counts[1], edges, fill=True, color=BLUE, label=treated)
        hatched = {"facecolor": "white", "edgecolor": ORANGE, "hatch": "////", "linewidth": 1}
        ax.stairs(-counts[0], edges, fill=True, label=untreated, **hatched)
        ax.axhline(0, color="black", linewidth=0.8)
        xlabel = "Propensity"
    else:
        names, xlabel = label.arms(treatment), "Probability of each arm, in all rows"
        if treatment.kind == "dose":
            names = ["less its mean", "less its expected value"]
            xlabel = label(treatment.name)
        for k, name in enumerate(names):
            look = {"linestyle": LINES[k % len(LINES)], **series(k, len(names), name)}
            ax.stairs(counts[k], edges, linewidth=1.5, **look)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):,.10g}")
    if is_rare:
        ticks = [tick for tick in _TICKS if edges[0] <= tick <= edges[-1]]
        ax.set_xscale("logit")
        ax.set_xticks(ticks := ticks[:: 1 + len(ticks) // 9], [f"{tick:g}" for tick in ticks])
        ax.set_xticks([], minor=True)
        xlabel += " (logit scale)"
    ax.set(xlabel=text(xlabel, 60), ylabel=ylabel, xlim=(edges[0], edges[-1]))
    legend_above(ax)
    return ax.figure
