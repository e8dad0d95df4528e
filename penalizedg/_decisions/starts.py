"""A treatment that never stops, recast so that its start is the treatment (Robins' coarse model).

Only the rows of those who have not yet started have weight, and the propensity is fitted on those.
"""

from dataclasses import replace

import numpy as np
from statsmodels.genmod.cov_struct import Independence

from .._data.design import Design
from .._data.panel import Panel, sum_chunks
from .._effects.analysis import Analysis
from .._effects.delayed import paired_rows
from .._inference.fitting import choose_model
from .._inference.full import FullModel
from .._selection.problem import Problem
from .._utils.checks import Array
from .._utils.linalg import gram, independent_columns
from .._utils.partitions import Partitions


def _exchanged(panel: Panel) -> Panel:
    assert panel.propensity is not None
    return replace(panel, treatment=1 - panel.treatment, propensity=1 - panel.propensity)


def _before(panel: Panel) -> Array:
    return np.roll(panel.treatment.any(axis=0), 1) & (panel.positions > 0)


def _state_counts(chunk: Panel, design: Design) -> Array:
    """For each column, the rows where it is 1 and where it is 0, after a start and before any."""
    values, follows = (
        design.raw_columns(chunk.columns, np.arange(len(design.columns))),
        np.roll(paired_rows(chunk, 1, None), 1),
    )
    states = np.array([_before(chunk) & follows, ~_before(chunk) & follows])
    return np.array([values == 1, values == 0, np.ones(values.shape)]) @ states.T


def _last_treatment(design: Design, panels: Partitions[Panel]) -> list[tuple[int, int]]:
    """The columns that say whether the last visit was treated, each with its value if it was."""
    ones, zeros, every = sum_chunks(panels, _state_counts, design)
    return [
        (int(k), value)
        for value, (after, before) in ((1, (ones, zeros)), (0, (zeros, ones)))
        for k in np.flatnonzero((after[:, 0] == every[:, 0]) & (before[:, 1] == every[:, 1]))
        if every[k].all()
    ]


def _at_risk(
    panel: Panel, design: Design, records: list[tuple[int, int]], max_gap: float | None, known: bool
) -> Panel:
    """A start after a gap has no date, so the visit after a gap is not at risk, treated or not.

    A first visit is, unless a column shows that the treatment had begun.
    """
    is_open = ((panel.positions == 0) | np.roll(paired_rows(panel, 1, max_gap), 1)) & ~_before(
        panel
    )
    for k, value in records:
        is_open &= design.raw_columns(panel.columns, np.array([k]))[0] != value
    return replace(
        panel,
        treatment=panel.treatment * is_open,
        weights=panel.weights * is_open,
        propensity=panel.propensity * is_open if known and panel.propensity is not None else None,
    )


def _squares(chunk: Panel, columns: Array) -> Array:
    return gram(chunk.columns[columns], chunk.weights)


def _seen(pair: tuple[Panel, Panel]) -> Panel:
    """Each outcome's own weight, and no surprise in the treatment where none could start."""
    start, whole = pair
    assert start.propensity is not None
    return replace(start, weights=whole.weights, propensity=start.propensity * (start.weights > 0))


def start_model(
    analysis: Analysis, max_gap: float | None, exchange: bool
) -> tuple[FullModel, Partitions[Panel]]:
    """The fit of the start, and what `later_lags` needs as `seen`.

    With `exchange`, it is the reference of two arms that nobody leaves.
    """
    problem, design = analysis.problem, analysis.problem.design.as_written()
    whole = problem.treated.panels.map(design.complete)
    whole = whole.map(_exchanged) if exchange else whole
    records, known = _last_treatment(design, whole), problem.options.known_scores
    panels = whole.map(_at_risk, design, records, max_gap, known).persist()
    # A candidate that is constant until the start, such as the last treatment, modifies nothing.
    columns = np.array(list(dict.fromkeys(design.blip.tolist())))
    varies = independent_columns(sum_chunks(panels, _squares, columns))
    design = replace(design.without_modifiers(columns[~varies]), written=None)
    options = replace(analysis.estimate.options, unpenalized=())
    problem = Problem(design, panels, replace(problem.options, struct=Independence()))
    full = choose_model(problem, options).full_model()
    return full, full.problem.treated.panels.pair(whole).map(_seen).persist()
