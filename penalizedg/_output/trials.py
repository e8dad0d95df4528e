"""The tables that a trial reports: who was followed, and each arm's mean outcome."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._data.design import Design
from .._data.reading.source import levels_of
from .._questions.analysis import Analysis
from .._questions.contrasts import read_contrasts
from .._questions.effects.groupings import MOST_ROWS
from .._questions.effects.interactions import variable_table
from .._questions.effects.outcomes import mean_outcomes, measure
from .._study.identification import Topic
from .._utils.checks import known
from .._utils.errors import EstimationError
from .._utils.threads import single_threaded
from . import blocks
from .formats.tables import Table, measured
from .labels import Labels, plain

_MEASURES = {"mean": "Mean of {}", "risk": "Risk of {}", "rate": "Rate of {} per unit of exposure"}
_MEASURES["hazard"] = "Per-visit risk of {}"


def attrition(design: Design) -> pd.DataFrame:
    if (counted := design.study.timeline.attrition) is None:
        raise ValueError("This needs the rows of the data, which were removed. Fit it again.")
    return counted.table(pd.Index(design.treatment.levels, name=design.treatment.name))


def attrition_parts(analysis: Analysis, label: Labels) -> Iterator[Table | str]:
    """For a trial, or a model that was told of dropout or deaths. Many visits are thinned."""
    fitted, study = analysis.fitted, analysis.fitted.design.study
    is_trial = fitted.propensity_source == "known" or study.pattern.has_fixed_arms
    if not (is_trial or study.dropout or study.timeline.death):
        return
    counts = attrition(fitted.design)
    if len(visits := counts.index.unique("visit")) < 2:
        return
    shown = visits[np.unique(np.linspace(0, len(visits) - 1, MOST_ROWS).round().astype(int))]
    counts = counts[counts.index.isin(shown, level="visit")]
    counts = counts.loc[:, counts.any() | counts.columns.isin(["seen", "lost"])]
    arms = label.arms(fitted.design.treatment) if counts.index.nlevels > 1 else [""]
    time = label(study.timeline.time) if list(visits) == _times(analysis) else "visit"
    times = [f"{time} {plain(visit)}" for visit in shown]
    names = [f"{arm}, {when}" if arm else when for arm in arms for when in times]
    cells = [[f"{count:,}" for count in row] for row in counts.to_numpy()]
    rows = [[name, *each] for name, each in zip(names, cells, strict=True)]
    if study.outcome.ends_follow_up:
        counts = counts.rename(columns={"finished": "event, or none due"})
    headers, rules = ["", *counts.columns.str.capitalize()], range(0, len(rows), len(shown))
    yield Table(rows, "l", headers, "Subjects at each visit", rules, wrap=True)
    if count := known(study.timeline.attrition).n_armless:
        yield f"Subjects whose arm is in none of their rows ({count:,}) are not counted."


def _times(analysis: Analysis) -> list[object]:
    """The values of the time, if it has a name and few of them."""
    name = analysis.fitted.design.study.timeline.time
    return [] if name is None else levels_of(analysis.stacked_column(name), name) or []


def _with_limits(table: pd.DataFrame) -> list[str]:
    """The first column and its interval, each as one cell."""
    cells = []
    for row in table.itertuples(index=False):
        value, lower, upper = (measured(v, row.std_err, 2) for v in (row[0], row.lower, row.upper))
        cells.append(f"{value} ({lower} to {upper})" if value else "")
    return cells


def _arm_means(analysis: Analysis, title: str, label: Labels, alpha: float) -> Table:
    table = mean_outcomes(analysis, [], None, alpha)[0]
    names = label.arms(analysis.fitted.design.treatment)
    return blocks.means(table, names, measure(analysis), alpha, f"{title} under each treatment")


def _by_visit(analysis: Analysis, title: str, label: Labels, alpha: float) -> Iterator[Table | str]:
    design, level = analysis.fitted.design, f"{100 * (1 - alpha):g}%"
    time = design.study.timeline.time
    visits, effects = variable_table(analysis, time, read_contrasts(design, None), alpha)
    names, arms = [f"{label(time)} {plain(each)}" for each in visits], label.arms(design.treatment)
    cells = _with_limits(mean_outcomes(analysis, [time], None, alpha)[0])
    rows = [[name, *cells[k :: len(names)]] for k, name in enumerate(names)]
    yield Table(rows, "l", ["", *arms], f"{title} at each visit, with {level} intervals", wrap=True)
    for k, contrast in enumerate(blocks.contrast_names(design, label)):
        block = effects.iloc[k * len(names) : (k + 1) * len(names)]
        yield blocks.effects(block, names, design.link, alpha, f"Effect at each visit ({contrast})")
    if not np.isnan(pvalue := effects["interaction_pvalue"].iloc[0]):
        yield f"Test that the effect is the same at every visit: {blocks.p_statement(pvalue)}"


@single_threaded()
def outcome_parts(analysis: Analysis, label: Labels, alpha: float) -> list[Table | str]:
    """Each arm's mean and, if the arms are fixed, the means and the effect at each visit."""
    design, parts = analysis.fitted.design, list[Table | str]()
    if design.treatment.kind == "dose" or not design.study.identification.covers(
        Topic.MEAN_OUTCOMES
    ):
        return parts
    kind = "hazard" if design.study.outcome.ends_follow_up else measure(analysis)
    title = _MEASURES[kind].format(label(design.outcome.name))
    try:
        parts.append(_arm_means(analysis, title, label, alpha))
        is_followed = analysis.fitted.visits[1] > 1 and design.study.pattern.is_kept
        if is_followed and 1 < len(_times(analysis)) <= MOST_ROWS:
            parts += _by_visit(analysis, title, label, alpha)
    except EstimationError as error:
        parts.append(f"Some of the mean outcomes could not be estimated. {error}")
    return parts
