"""Rows that are the spells between recurrent events, so that their number is itself an outcome."""

import numpy as np

from .._correlation.choose import is_diagonal
from .._data.design import Design
from .._data.panel import Panel, sum_chunks
from .._stage.stage import Stage
from .._utils.checks import Array
from .._utils.warnings import Findings, InputWarning, warning
from . import tuning


def _counts(chunk: Panel, design: Design) -> Array:
    """The rows, and those with an event: first of those that another follows, then of the last."""
    has_event, is_last = design.raw_outcome(chunk.outcome) != 0, chunk.is_last
    return np.array([[rows.sum(), has_event[rows].sum()] for rows in (~is_last, is_last)])


def are_spells(stage: Stage) -> bool:
    (earlier, events), (last, final) = sum_chunks(stage.panels, _counts, stage.design)
    return bool(
        events >= max(tuning.NEARLY_ALL * earlier, tuning.LEAST_SPELLS)
        and final < tuning.LAST_WITH_EVENT * last
    )


def about_spells(stage: Stage) -> Findings:
    """Under "gee" a row's weight depends on the later rows, which only an event brings about."""
    if stage.weighting == "gee" and not is_diagonal(stage.settings.struct) and are_spells(stage):
        yield warning(
            InputWarning,
            "spells",
            "A subject has another row only after an event, as when rows are the spells between "
            "events. The number of rows then depends on the outcome, so a working correlation "
            "biases the effect. Use cov_struct='independence', or fit_adaptive().",
        )
