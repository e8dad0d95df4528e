"""The doubt about a working correlation among the spells between recurrent events."""

from .._attendance.spells import are_spells
from .._correlation.choose import is_diagonal
from .._stage.stage import Stage
from .._utils.warnings import Findings, InputWarning, warning


def about_spells(stage: Stage) -> Findings:
    """Under "gee" a row's weight depends on the later rows, which only an event brings about."""
    is_weighted = stage.weighting == "gee" and not is_diagonal(stage.settings.struct)
    if is_weighted and are_spells(stage.design, stage.panels):
        yield warning(
            InputWarning,
            "spells",
            "A subject has another row only after an event, as when rows are the spells between "
            "events. The number of rows then depends on the outcome, so a working correlation "
            "biases the effect. Leave weighting= out.",
        )
