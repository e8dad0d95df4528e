"""The plot that shows whether every kind of subject could have had every treatment."""

from typing import Any

from ..._data.treatments import Treatment
from ..._utils.checks import Array
from ..labels import Labels
from .style import BLUE, LINES, ORANGE, axes, legend_above, series, text


def overlap(treatment: Treatment, edges: Array, counts: Array, label: Labels, ax: Any) -> Any:
    ax = axes(ax)
    if treatment.kind == "binary":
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
    ax.set(xlabel=text(xlabel), ylabel="Rows", xlim=(edges[0], edges[-1]))
    legend_above(ax)
    return ax.figure
