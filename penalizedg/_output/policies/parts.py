"""An event study's own summary and plot, and its part in a report."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from ..._data.design import Design
from ..._questions.analysis import Analysis
from ..._questions.policies.event_study import StartEffects
from ..._questions.policies.subgroups import Coarsely
from ..._utils.errors import EstimationError
from ..formats.document import Part
from ..formats.tables import Report
from ..labels import Labels
from ..plots import courses as plots
from .tables import curve_blocks, curve_names, effects_table, overall_block
from .words import notes


def event_summary(found: StartEffects, design: Design, alpha: float, label: Labels) -> Report:
    parts = [
        overall_block(found, design, alpha, label),
        *curve_blocks(found, design, alpha, label),
    ]
    study = design.study.in_brief(label.in_prose(design))
    return Report([*parts, *notes(found, design, alpha), study])


def plot_event_study(
    found: StartEffects, design: Design, alpha: float, label: Labels, ax: Any
) -> Any:
    table = effects_table(found, design, alpha).set_axis(found.since)
    curves = {
        name: table[found.curves == k] for k, name in enumerate(curve_names(found, design, label))
    }
    return plots.event_study(curves, f"Effect on {label(design.outcome.name)}", alpha, ax)


def within_modifiers(analysis: Analysis, alpha: float, label: Labels) -> Iterator[Part]:
    fitted = analysis.fitted
    for name in fitted.design.variables(fitted.coefficients.columns[fitted.kept_blip]):
        try:
            found = analysis.event_study(0, 0, [Coarsely(name)])
        except EstimationError as error:
            yield f"There is no overall effect by {label(name)}. {error}"
        else:
            yield overall_block(found, fitted.design, alpha, label)


def report_parts(
    found: StartEffects,
    design: Design,
    alpha: float,
    label: Labels,
    figure: Callable[[Any, str], Part],
) -> Iterator[Part]:
    yield overall_block(found, design, alpha, label)
    caption = (
        "Event study. Each effect is among those who were followed for that long. Before the "
        "start they should be near 0. The band covers all periods at once."
    )
    yield figure(partial(plot_event_study, found, design, alpha, label, None), caption)
    yield from curve_blocks(found, design, alpha, label)
    yield from (finding.note for finding in found.findings)
