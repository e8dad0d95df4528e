"""A treatment that never stops, recast so that its start is the treatment (Robins' coarse model).

Only the rows of those who have not yet started have weight, and the propensity is fitted on those.
"""

from dataclasses import dataclass, replace

import numpy as np
from statsmodels.genmod.cov_struct import Independence

from ..._data.design import Design
from ..._data.panel import Panel, sum_chunks
from ..._fitting.repeating import repeat
from ..._methods.base import FullModel
from ..._stage.stage import Stage
from ..._utils.checks import Array
from ..._utils.linalg import gram, independent_columns
from ..._utils.partitions import Partitions
from ..._utils.warnings import Finding, InputWarning, usual_findings, warning
from ..analysis import Analysis
from .delayed import paired_rows

_EXCESS = 3  # standard errors, which chance exceeds once in 740 times
# The readiest start first, so the rate falls a little. One unseen visit about doubles the first.
_FALL = 1.5


def _exchanged(panel: Panel) -> Panel:
    assert panel.propensity is not None
    return replace(panel, treatment=1 - panel.treatment, propensity=1 - panel.propensity)


def _before(panel: Panel) -> Array:
    return np.roll(panel.treatment.any(axis=0), 1) & (panel.positions > 0)


def _state_counts(chunk: Panel, design: Design) -> Array:
    """For each column, the rows where it is 1 and where it is 0, after a start and before any."""
    values = design.raw_columns(chunk.columns, np.arange(len(design.columns)))
    follows = np.roll(paired_rows(chunk, 1, None), 1)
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


def _earliest(panel: Panel) -> float:
    return panel.time.min(initial=np.inf)


@dataclass(frozen=True, eq=False)
class _Risk:
    """Which visits a start can be dated to, whether or not there was one.

    Those are the visits that follow an untreated one without a gap, and the first visits up to the
    time `entry` at which no column of `records` shows an earlier treatment.
    """

    design: Design
    max_gap: float | None
    records: list[tuple[int, int]]
    entry: float

    def rows(self, panel: Panel) -> Array:
        first = (panel.positions == 0) & (panel.time <= self.entry)
        for k, value in self.records:
            first &= self.design.raw_columns(panel.columns, np.array([k]))[0] != value
        return first | (np.roll(paired_rows(panel, 1, self.max_gap), 1) & ~_before(panel))

    def early_counts(self, chunk: Panel) -> tuple[Array, Array]:
        """The starts at first and at second visits, then those visits, and their products."""
        visits = self.rows(chunk) & (chunk.positions == np.arange(2)[:, None])
        counts = chunk.units.subject_sums(
            1.0 * np.vstack([visits & chunk.treatment.any(axis=0), visits])
        )
        return counts.sum(axis=1), gram(counts)


def _risk(
    design: Design, panels: Partitions[Panel], max_gap: float | None, known: bool
) -> tuple[_Risk, list[Finding]]:
    """Without a record of the last treatment, only the study's first time can date a start.

    Not even that does if nobody could start then, or if so many are treated that they began before.
    """
    if records := _last_treatment(design, panels):
        return _Risk(design, max_gap, records, np.inf), []
    risk = _Risk(design, max_gap, [], min(panels.gather(_earliest)))
    counts, products = sum_chunks(panels, risk.early_counts)
    sizes = np.maximum(counts[2:], 1)
    rates, signs = counts[:2] / sizes, np.array([1, -1])
    slopes = np.append(signs / sizes, -signs * rates / sizes)
    if not rates[0]:
        return replace(risk, entry=-np.inf), []
    margin = _EXCESS * np.sqrt(max(slopes @ products @ slopes, 0))
    if known or rates[0] <= max(rates[1] + margin, _FALL * rates[1]):
        return risk, []
    message = (
        f"{rates[0]:.0%} of the subjects are treated at the first visit, but only {rates[1]:.0%} "
        "of the rest start at the second. Many may have started earlier, so first visits are not "
        "counted as starts. To say who had, add the last treatment to the formula, with its true "
        "value at the first visit; or leave those subjects out."
    )
    return replace(risk, entry=-np.inf), [warning(InputWarning, "started-earlier", message)]


def _at_risk(panel: Panel, risk: _Risk, known: bool) -> Panel:
    is_open = risk.rows(panel)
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


def _start_stage(
    stage: Stage, max_gap: float | None, exchange: bool
) -> tuple[Stage, Partitions[Panel], list[Finding]]:
    design, known = stage.design.as_written(), stage.settings.known_scores
    whole = stage.treated.panels.map(design.complete)
    whole = whole.map(_exchanged) if exchange else whole
    risk, findings = _risk(design, whole, max_gap, known)
    panels = whole.map(_at_risk, risk, known).persist()
    # A candidate that is constant until the start, such as the last treatment, modifies nothing.
    columns = np.array(list(dict.fromkeys(design.blip.tolist())))
    varies = independent_columns(sum_chunks(panels, _squares, columns))
    design = replace(design.without_modifiers(columns[~varies]), written=None)
    return Stage(design, panels, replace(stage.settings, struct=Independence())), whole, findings


def start_models(
    analysis: Analysis, max_gap: float | None, exchange: bool
) -> tuple[list[FullModel], list[Partitions[Panel]], list[Finding]]:
    """Each imputation's fit of the start and `seen` for `later_lags`, and doubts about the dates.

    With `exchange`, it is the reference of two arms that nobody leaves.
    """
    each = (_start_stage(stage, max_gap, exchange) for stage in analysis.stages)
    stages, wholes, findings = zip(*each, strict=True)
    fitted = replace(analysis.fitted, method=replace(analysis.fitted.method, unpenalized=()))
    fulls = [choice.full_model for choice in repeat(fitted, list(stages))]
    pairs = (full.stage.treated.panels.pair(w) for full, w in zip(fulls, wholes, strict=True))
    return fulls, [pair.map(_seen).persist() for pair in pairs], usual_findings(findings)
