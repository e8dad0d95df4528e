"""The events and the time at risk under each treatment."""

import numpy as np

from ..._data.panel import Panel
from ..._questions.analysis import Analysis
from ..._snmm.treatment import with_reference
from ..._utils.checks import Array
from ..formats.tables import Table
from ..labels import Labels


def _sums(panel: Panel, is_dose: bool, width: float) -> Array:
    """For each arm: its subjects, events, competing deaths and time at risk."""
    arms = np.ones((1, panel.n_rows)) if is_dose else with_reference(panel.treatment)
    arms, visits = arms * panel.visits.is_complete, panel.visits
    subjects = np.count_nonzero(panel.subject_sums(arms), axis=1)
    time = (
        np.exp(panel.offset)
        if width and panel.offset is not None
        else np.full(panel.n_rows, width or 1)
    )
    return np.column_stack(
        [subjects, arms @ np.transpose([visits.failed, visits.died & ~visits.failed, time])]
    )


def event_table(analysis: Analysis, label: Labels) -> Table:
    design, panels = analysis.fitted.design, analysis.courses[0].stage.panels
    timeline, is_dose = design.study.timeline, design.treatment.kind == "dose"
    sums = panels.total(_sums, is_dose, timeline.periods.width if timeline.periods else 0.0)
    time = "Visits at risk"
    if timeline.periods:
        time = f"At risk ({label(timeline.periods.time)})"
    headers = ["", "Subjects", "Events", "Competing events", time, "Events per 1,000"]
    rows = [
        [name, *(f"{each:,.0f}" for each in row), f"{1000 * row[1] / max(row[3], 1e-300):.3g}"]
        for name, row in zip(
            ["All"] if is_dose else label.arms(design.treatment), sums, strict=True
        )
    ]
    if not timeline.death:
        headers, *rows = ([*row[:3], *row[4:]] for row in (headers, *rows))
    title = "Events and time at risk"
    if not design.study.pattern.has_fixed_arms and not is_dose:
        title += ", by the treatment at the time"
    return Table(rows, "l", headers, title, wrap=True)
