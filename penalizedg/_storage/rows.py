"""A model's rows, as a file holds them."""

from dataclasses import replace
from typing import Any

from .._data.design import Design
from .._data.panel import Panel
from .._dropout.fit_weights import with_fit_weights
from .._stage.rows import ModelRows
from .._stage.stage import Stage
from .._utils.partitions import Partitions
from . import variables


def saved_rows(panels: Partitions[Panel], rows: ModelRows) -> dict[str, Any]:
    """Without the slopes of the weights for dropout, which are many times the size of the data."""
    panel = panels.parts[0]
    if panel.follow_up is not None:
        panel = replace(panel, weight_slopes=None, inherited=None)
    saved = {"panel": panel, "settings": rows.stage.settings}
    saved.update(index=rows.source.indexes.parts[0], variables=variables.for_saving(rows.source))
    if course := rows.course:
        saved.update(
            whole=saved_rows(course.stage.panels, course), whole_design=course.stage.design
        )
    if plain := rows.plain:
        saved.update(plain=saved_rows(plain.stage.panels, plain), plain_design=plain.stage.design)
    return saved


def restored_rows(design: Design, saved: dict[str, Any]) -> ModelRows:
    panel = saved["panel"]
    source = variables.restored(saved["index"], panel, saved["variables"])
    if panel.given_weights is not None and panel.weight_slopes is None:
        (again,) = with_fit_weights(design, Partitions([panel])).parts
        panel = replace(panel, weight_slopes=again.weight_slopes, inherited=again.inherited)
    course = restored_rows(saved["whole_design"], saved["whole"]) if "whole" in saved else None
    plain = restored_rows(saved["plain_design"], saved["plain"]) if "plain" in saved else None
    return ModelRows(Stage(design, Partitions([panel]), saved["settings"]), source, course, plain)
