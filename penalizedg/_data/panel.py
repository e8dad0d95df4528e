"""The rows of a fit as sorted arrays.

Row-level matrices are shaped (columns, rows) throughout the package, so that every
column is contiguous.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._utils.checks import Array
from .._utils.partitions import Partitions, add_all

CHUNK_ROWS = 8192  # with a few dozen columns, about what a processor's cache holds
_SHORT = 32  # visits; up to here a product with a triangle of ones is faster than cumsum


@dataclass(frozen=True, eq=False)
class Panel:
    """Whole subjects, one after another, each in time order.

    Attributes
    ----------
    columns
        The distinct design columns, centred and scaled; the `Design` says which model uses which.
    outcome, time, weights
        The centred and scaled outcome, the time, and weights that average 1.
    treatment
        The treatment's columns A, such as the indicator of the treated.
    starts
        The first row of each subject, then the number of rows.
    subjects
        Each subject's label. A bootstrap resample repeats labels.
    source_rows
        Each row's position in the caller's data.
    propensity
        The expectation of `treatment` given the history, once known or fitted.
    structure_index
        What the working structure looks up per row, such as the visit or the gap before it.
    dep_data
        The caller's `dep_data`, one row each.
    offset
        The offset plus the log of the exposure, on the stored scale.
    visits
        Where rows were left out: numbers that rise by 1 only if no visit lay between two rows.
    clusters
        If subjects are nested: each row's cluster, as a number. A cluster's subjects are adjacent.
    subgroups
        While effects are averaged by subgroup: each row's, or -1.
    inherited
        The influence of each of the `units` on the estimates that this panel's builds on.
    died, failed
        True in the last row of a subject who then died, or who had the event that ends follow-up.
    measured, eligible
        If some rows do not count: `measured` is 1 where there is an outcome, 0 where none was
        planned and -1 where it was missed, and `eligible` marks where treatment is a choice.
    schedule, predictors
        The first three fields of a `Schedule`, and what predicts attending the next visit.
    given_weights, weight_slopes
        Where `weights` allow for dropout: the caller's, and the slopes of the log of those used.
    through
        The outcome's slopes in each earlier stage's blips, shaped (stages, treatments, rows).
    costs
        While a rule is sought: each arm's.
    """

    columns: Array
    outcome: Array
    treatment: Array
    time: Array
    weights: Array
    starts: Array
    subjects: Array
    source_rows: Array
    propensity: Array | None = None
    structure_index: Array | None = None
    dep_data: Array | None = None
    offset: Array | None = None
    visits: Array | None = None
    clusters: Array | None = None
    subgroups: Array | None = None
    inherited: Array | None = None
    died: Array | None = None
    failed: Array | None = None
    measured: Array | None = None
    eligible: Array | None = None
    schedule: Array | None = None
    predictors: Array | None = None
    given_weights: Array | None = None
    weight_slopes: Array | None = None
    through: Array | None = None
    costs: Array | None = None

    def __sizeof__(self) -> int:
        # Dask reads this to decide what to spill to disk.
        return sum(value.nbytes for value in vars(self).values() if isinstance(value, np.ndarray))

    @property
    def n_rows(self) -> int:
        return len(self.outcome)

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.starts)

    @property
    def counted_sizes(self) -> Array:
        """Each subject's rows that have weight. Only a panel that serves a course has others."""
        if self.weights.all():
            return self.sizes
        return self.subject_sums(1.0 * (self.weights > 0)).astype(int)

    @cached_property
    def _common_size(self) -> int:
        """The number of visits if every subject has the same, and otherwise 0."""
        return int(self.sizes[0]) if self.n_rows and not np.ptp(self.sizes) else 0

    @property
    def positions(self) -> Array:
        """How many rows of the same subject come before each row."""
        return np.arange(self.n_rows) - self.spread(self.starts[:-1])

    @property
    def is_last(self) -> Array:
        last = np.zeros(self.n_rows, dtype=bool)
        last[self.starts[1:] - 1] = True
        return last

    @property
    def ended(self) -> Array:
        """The rows after which no visit can be due."""
        flags = (each for each in (self.died, self.failed) if each is not None)
        return np.any([np.zeros(self.n_rows, dtype=bool), *flags], axis=0)

    @property
    def is_measured(self) -> Array:
        return np.ones(self.n_rows, dtype=bool) if self.measured is None else self.measured > 0

    @property
    def is_eligible(self) -> Array:
        return np.ones(self.n_rows, dtype=bool) if self.eligible is None else self.eligible

    @property
    def treatment_residual(self) -> Array:
        """The treatment less its propensity."""
        assert self.propensity is not None
        return self.treatment - self.propensity

    @cached_property
    def _clustered(self) -> Panel:
        assert self.clusters is not None
        firsts = np.flatnonzero(np.diff(self.clusters[self.starts[:-1]], prepend=-1))
        starts = np.append(self.starts[firsts], self.n_rows)
        return replace(self, starts=starts, subjects=self.subjects[firsts], clusters=None)

    @property
    def units(self) -> Panel:
        """The same rows with each independent unit, a cluster if there are any, as one subject."""
        return self if self.clusters is None else self._clustered

    @cached_property
    def size_groups(self) -> list[tuple[Array, Array]]:
        """For each number of visits: the subjects, and their rows as (subjects, visits)."""
        groups = [np.flatnonzero(self.sizes == size) for size in np.unique(self.sizes)]
        return [(who, self.starts[who, None] + np.arange(self.sizes[who[0]])) for who in groups]

    def subject_sums(self, values: Array) -> Array:
        if self._common_size:  # several times faster than reduceat on short runs
            sums = values.reshape(-1, self._common_size) @ np.ones(self._common_size)
            return sums.reshape(*values.shape[:-1], len(self.sizes))
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def running_sums(self, values: Array) -> Array:
        """Each row's sum over its subject's rows so far, for `values` shaped (columns, rows)."""
        if 0 < (size := self._common_size) <= _SHORT:
            return (values.reshape(-1, size) @ np.tri(size).T).reshape(values.shape)
        # Taking each subject's total off at the next subject's first row restarts the sum there.
        restarted = values.copy()
        restarted[:, self.starts[1:-1]] -= self.subject_sums(values)[:, :-1]
        return np.cumsum(restarted, axis=1, out=restarted)

    def spread(self, per_subject: Array) -> Array:
        return np.repeat(per_subject, self.sizes, axis=-1)

    def chunks(self, rows: int = CHUNK_ROWS) -> Iterator[Panel]:
        """Views of about `rows` rows each, cut between `units`."""
        if 0 < self.n_rows <= rows:
            yield self
            return
        edges = self.units.starts
        cuts = np.unique(np.searchsorted(edges, [*range(0, self.n_rows, rows), self.n_rows]))
        for one, other in pairwise(cuts):
            first, last = np.searchsorted(self.starts, edges[[one, other]])
            starts = self.starts[first : last + 1]
            inherited = None if self.inherited is None else self.inherited[:, one:other]
            span = slice(starts[0], starts[-1])
            yield self._select(span, starts - starts[0], slice(first, last), inherited)

    def take_subjects(self, who: Array) -> Panel:
        """The panel of these subjects, each as often as it is listed."""
        sizes = self.sizes[who]
        starts = np.append(0, np.cumsum(sizes))
        rows = np.arange(starts[-1]) + np.repeat(self.starts[who] - starts[:-1], sizes)
        return self._select(rows, starts, who)

    def take_rows(self, kept: Array) -> Panel:
        """The panel of the rows marked. Its `visits` show where the others were."""
        sizes = np.bincount(
            self.spread(np.arange(len(self.sizes)))[kept], minlength=len(self.sizes)
        )
        numbered = self if self.visits is not None else replace(self, visits=np.arange(self.n_rows))
        return numbered._select(kept, np.append(0, np.cumsum(sizes[sizes > 0])), sizes > 0)

    def take_units(self, which: Array) -> Panel:
        """The panel of these `units`. One that is listed twice makes two."""
        if self.clusters is None:
            return self.take_subjects(which)
        firsts = np.searchsorted(self.starts, self.units.starts)
        taken = self.take_subjects(np.concatenate([np.arange(*firsts[k : k + 2]) for k in which]))
        return replace(taken, clusters=np.repeat(np.arange(len(which)), self.units.sizes[which]))

    def _select(
        self, rows: Array | slice, starts: Array, who: Array | slice, inherited: Array | None = None
    ) -> Panel:
        cut = {k: v[..., rows] for k in _PER_ROW if (v := getattr(self, k)) is not None}
        cut["dep_data"] = None if self.dep_data is None else self.dep_data[rows]
        return replace(self, starts=starts, subjects=self.subjects[who], inherited=inherited, **cut)


# The fields whose last axis runs over the rows.
_PER_ROW = {each.name for each in fields(Panel)} - {"starts", "subjects", "dep_data", "inherited"}


def sum_chunks(
    panels: Partitions[Panel], function: Callable[..., Any], *args: Any, rows: int = CHUNK_ROWS
) -> Any:
    """Add up ``function(chunk, *args)`` over all the data, a cache-sized chunk at a time."""
    return panels.total(_sum_panel, function, args, rows)


def per_subject(panel: Panel, function: Callable[[Panel], Array], size: int, rows: int) -> Array:
    """Join ``function(chunk)``, shaped (`size`, units), over a panel's chunks."""
    return np.hstack([np.empty((size, 0)), *map(function, panel.chunks(rows))])


def join_panels(panels: list[Panel]) -> Panel:
    """One panel of the subjects of several."""
    rowwise = {name: [getattr(panel, name) for panel in panels] for name in (*_PER_ROW, "subjects")}
    if panels[0].clusters is not None:
        rowwise["clusters"] = [each * len(panels) + k for k, each in enumerate(rowwise["clusters"])]
    joined = {k: np.concatenate(v, axis=-1) for k, v in rowwise.items() if v[0] is not None}
    starts = np.append(0, np.cumsum(np.concatenate([panel.sizes for panel in panels])))
    return Panel(starts=starts, **joined)


def _sum_panel(panel: Panel, function: Callable[..., Any], args: tuple[Any, ...], rows: int) -> Any:
    return add_all(function(chunk, *args) for chunk in panel.chunks(rows))


def sample_subjects(panels: Partitions[Panel], share: float) -> Panel:
    """About this share of the subjects, drawn by label: row order and partitions do not matter."""
    pieces = panels.gather(_sampled, share)
    return pieces[0] if len(pieces) == 1 else join_panels(pieces)


def _sampled(panel: Panel, share: float) -> Panel:
    if share >= 1:
        return panel
    ids = panel.subjects
    labels = ids.astype(float) if ids.dtype.kind in "iuf" else ids.astype(str).astype(object)
    return panel.take_subjects(np.flatnonzero(pd.util.hash_array(labels) < share * 2.0**64))
