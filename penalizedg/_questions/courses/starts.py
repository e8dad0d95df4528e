"""A treatment that never stops, recast so that its start is the treatment (Robins' coarse model).

Only the rows of those who have not yet started are eligible, and the propensity is fitted on those.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._data.design import Design
from ..._data.panel import Panel, sum_chunks
from ..._snmm.course import has_started
from ..._stage.stage import Stage
from ..._utils.checks import Array
from ..._utils.linalg import gram
from ..._utils.partitions import Partitions
from ..._utils.warnings import Finding, InputWarning, warning
from . import tuning


def _state_counts(chunk: Panel, design: Design, resting: Array) -> Array:
    """For each column, the rows where it is 1 and where it is 0, after a start and before any."""
    values = design.raw_columns(chunk.columns, np.arange(len(design.columns)))
    follows, started = chunk.follows_last(), has_started(chunk, resting)
    states = np.array([started & follows, ~started & follows])
    return np.array([values == 1, values == 0, np.ones(values.shape)]) @ states.T


def _records(design: Design, panels: Partitions[Panel], resting: Array) -> list[tuple[int, int]]:
    """The columns that say whether the last visit was treated, each with its value if it was."""
    ones, zeros, every = sum_chunks(panels, _state_counts, design, resting)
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
    resting: Array
    records: list[tuple[int, int]]
    entry: float

    def rows(self, panel: Panel) -> Array:
        first = (panel.positions == 0) & (panel.time <= self.entry)
        for k, value in self.records:
            record = self.design.raw_columns(panel.columns, np.array([k]))[0]
            first &= (record != value) | ~panel.visits.is_complete
        return first | (panel.follows_last(self.max_gap) & ~has_started(panel, self.resting))

    def early_counts(self, chunk: Panel) -> tuple[Array, Array]:
        """The starts at first and at second visits, then those visits, and their products."""
        visits = (
            self.rows(chunk) & chunk.visits.is_complete & (chunk.positions == np.arange(2)[:, None])
        )
        starts = visits & (chunk.treatment != self.resting).any(axis=0)
        counts = chunk.units.subject_sums(1.0 * np.vstack([starts, visits]))
        return counts.sum(axis=1), gram(counts)


def at_risk(
    stage: Stage, max_gap: float | None, resting: Array, for_risks: bool
) -> tuple[Callable[[Panel], Array], list[Finding]]:
    """What marks the rows at which treatment could start, and any doubt about the first visits.

    Without a record of the last treatment, only the study's first time can date a start. Not even
    that does if nobody could start then. And if far more are treated at first visits than start at
    second ones, they began before, whatever a record says: a lag is often filled with 0.
    """
    design, panels = stage.design, stage.panels
    records = _records(design, panels, resting)
    risk = _Risk(
        design, max_gap, resting, records, np.inf if records else min(panels.gather(_earliest))
    )
    counts, products = sum_chunks(panels, risk.early_counts)
    sizes, later = np.maximum(counts[2:], 1), replace(risk, entry=-np.inf)
    rates, signs = counts[:2] / sizes, np.array([1, -1])
    if for_risks and (not rates[0] or design.study.timeline.periods):
        return replace(risk, entry=np.inf).rows, []  # a risk must count the first visit's events
    if not rates[0] and not records:
        return later.rows, []
    slopes = np.append(signs / sizes, -signs * rates / sizes)
    margin = tuning.EXCESS_STARTS_Z * np.sqrt(max(slopes @ products @ slopes, 0))
    plausible = max(rates[1] + margin, tuning.EXCESS_STARTS_RATIO * rates[1])
    if stage.settings.known_scores or rates[0] <= plausible:
        return risk.rows, []
    done = (
        "but the risks count from then"
        if for_risks
        else "so first visits are not counted as starts"
    )
    message = (
        f"{rates[0]:.0%} of the subjects are treated at the first visit, but only {rates[1]:.0%} "
        f"of the rest start at the second. Many may have started earlier, {done}. To say who had, "
        "add the last treatment to the formula, with its true value at the first visit; or leave "
        "those subjects out."
    )
    return (risk if for_risks else later).rows, [warning(InputWarning, "started-earlier", message)]
