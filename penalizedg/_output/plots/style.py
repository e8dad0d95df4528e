"""What the plots have in common."""

import textwrap
from collections.abc import Sequence
from typing import Any

from ..._utils.checks import import_extra

# Okabe and Ito's palette. Line styles, markers and labels carry the same information in print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, ORANGE, GREY = COLOURS[0], COLOURS[1], "#999999"
MARKERS, LINES = "os^Dv", ("-", "--", "-.", ":")
# Characters that fit, at the default size, beside the axes and along one of them.
BESIDE, ALONG = 30, 44


def axes(ax: Any, height: float = 4.0) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    if ax is None:
        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def interval_name(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% interval"


def text(name: object, width: int = ALONG) -> str:
    """A caller's name as matplotlib must get it: wrapped, and never read as mathematics."""
    return textwrap.fill(str(name), width).replace("$", r"\$")


def rows(ax: Any, names: Sequence[str], per_row: float, margin: float = 1.4) -> Any:
    """Axes with one named row for each of `names`, the first at the top."""
    ticks = [text(name, BESIDE) for name in names]
    lines = 1 + max(tick.count("\n") for tick in ticks)
    ax = axes(ax, margin + max(per_row, 0.18 * lines) * len(names))  # a line is 0.18 inches
    ax.set_yticks(range(len(names)), ticks)
    ax.set_ylim(len(names) - 0.4, -0.6)
    return ax


def legend_above(ax: Any) -> None:
    handles = [*ax.patches, *ax.lines, *ax.collections, *ax.containers]
    named = [h for h in handles if h.get_label() and not h.get_label().startswith("_")]
    if named:
        longest = max(len(handle.get_label()) for handle in named)
        columns = int(max(1, min(3, ALONG // (longest + 3))))
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
        ax.legend(frameon=False, ncols=columns, fontsize="small", **place)


def series(number: int, count: int, name: str) -> dict[str, Any]:
    """The look of one of `count` series. One that is alone needs no entry in a legend."""
    # matplotlib leaves out a label that starts with an underscore.
    padding = " " if name.startswith("_") else ""
    label = padding + text(name) if count > 1 else None
    return {"color": COLOURS[number % len(COLOURS)], "label": label}
