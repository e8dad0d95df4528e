"""The rows of a fit as sorted arrays.

Row-level matrices are shaped (columns, rows) throughout the package, so that every
column is contiguous.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, Self, TypeVar, cast

import numpy as np
import pandas as pd

from .._study.timeline import MEASURED, Visits
from .._utils.checks import Array, known
from .._utils.partitions import Partitions, add_all

CHUNK_ROWS = 8192  # with a few dozen columns, about what a processor's cache holds
_ROUNDING = 1e-6  # 0.3 - 0.2 must count as a gap of 0.1, and an hour as 1 / 24 of a day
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
    instrument
        If there is one, its column Z.
    propensity
        The expectation of that, or else of `treatment`, given the history, once known or fitted.
    structure_index
        What the working structure looks up per row, such as the visit or the gap before it.
    dep_data
        The caller's `dep_data`, one row each.
    offset
        The offset plus the log of the exposure, on the stored scale.
    timeline
        Each row's visit, once the study has been read.
    clusters
        If subjects are nested: each row's cluster, as a number. A cluster's subjects are adjacent.
    subgroups
        While effects are averaged by subgroup: each row's, or -1.
    inherited
        The influence of each of the `units` on the estimates that this panel's builds on.
    measured, eligible
        If some rows do not count: whether each outcome was `MEASURED`, `UNPLANNED` or `MISSED`,
        and where treatment is a choice.
    follow_up
        For a model of dropout: every visit of the same subjects, with what predicts attendance as
        its `columns`. Its `eligible` rows are this panel's.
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
    timeline: Visits | None = None
    clusters: Array | None = None
    subgroups: Array | None = None
    inherited: Array | None = None
    measured: Array | None = None
    eligible: Array | None = None
    follow_up: Panel | None = None
    given_weights: Array | None = None
    weight_slopes: Array | None = None
    through: Array | None = None
    costs: Array | None = None
    instrument: Array | None = None

    def __sizeof__(self) -> int:
        # Dask reads this to decide what to spill to disk.
        arrays = [*vars(self).values(), *(self.timeline or ())]
        own = sum(each.nbytes for each in arrays if isinstance(each, np.ndarray))
        return own + (self.follow_up.__sizeof__() if self.follow_up else 0)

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
    def visits(self) -> Visits:
        return known(self.timeline)

    @property
    def missed(self) -> Array:
        """How many visits lie between each row and its subject's next."""
        return ~self.is_last * (np.diff(self.visits.number, append=0) - 1).clip(0)

    def reaches_next(self, max_gap: float | None = None) -> Array:
        """Whether the next row is the same subject's next visit, and at most `max_gap` later.

        This is the only definition of visits in a row.
        """
        reaches = ~self.is_last & (np.diff(self.visits.number, append=0) == 1)
        if max_gap is not None:
            reaches[:-1] &= within_gap(np.diff(self.time), max_gap)
        return reaches

    def follows_last(self, max_gap: float | None = None) -> Array:
        """Whether the visit before each row has a row, and both are complete."""
        is_complete = self.visits.is_complete
        return is_complete & np.roll(self.reaches_next(max_gap) & is_complete, 1)

    @property
    def is_measured(self) -> Array:
        return (
            np.ones(self.n_rows, dtype=bool) if self.measured is None else self.measured == MEASURED
        )

    @property
    def is_eligible(self) -> Array:
        return np.ones(self.n_rows, dtype=bool) if self.eligible is None else self.eligible

    @property
    def treatment_residual(self) -> Array:
        """The treatment, or any instrument, less its propensity."""
        assert self.propensity is not None
        return (self.treatment if self.instrument is None else self.instrument) - self.propensity

    def assigned(self) -> Self:
        """With any instrument as the treatment."""
        if self.instrument is None:
            return self
        return replace(self, treatment=self.instrument, instrument=None)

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
        if not self.n_rows:
            return values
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

    def at_first(self, values: Array) -> Array:
        """For each row, the value in its subject's first."""
        return self.spread(values[..., self.starts[:-1]])

    def in_any(self, rows: Array) -> Array:
        """For each row, whether any of its subject's is among `rows`."""
        return self.spread(self.subject_sums(1.0 * rows) > 0)

    def sum_before(self, values: Array) -> Array:
        """The sum over each row's earlier rows of the same subject."""
        earlier = np.cumsum(values, axis=-1) - values
        return earlier - self.at_first(earlier)

    def latest(self, rows: Array) -> Array:
        """For each row, its subject's latest so far among `rows`, or -1."""
        latest = np.maximum.accumulate(np.where(rows, np.arange(self.n_rows), -1))
        return np.where(latest >= self.spread(self.starts[:-1]), latest, -1)

    def up_to_last(self, rows: Array) -> Array:
        """The rows that come no later than their subject's last among `rows`."""
        return self.sum_before(1 * rows) < self.spread(self.subject_sums(1.0 * rows))

    def chunks(self, rows: int = CHUNK_ROWS) -> Iterator[Self]:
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

    def take_subjects(self, who: Array) -> Self:
        """The panel of these subjects, each as often as it is listed."""
        sizes = self.sizes[who]
        starts = np.append(0, np.cumsum(sizes))
        rows = np.arange(starts[-1]) + np.repeat(self.starts[who] - starts[:-1], sizes)
        follow_up = self.follow_up and self.follow_up.take_subjects(who)
        return replace(self._select(rows, starts, who), follow_up=follow_up)

    def take_rows(self, kept: Array) -> Self:
        """The panel of the rows marked."""
        if kept.all():
            return self
        sizes = self.subject_sums(1.0 * kept).astype(int)
        return self._select(kept, np.append(0, np.cumsum(sizes[sizes > 0])), sizes > 0)

    def arranged(self, rows: Array, like: Panel) -> Panel:
        """These `rows`, as the visits of the subjects of a panel with as many."""
        taken = self._select(rows, like.starts, slice(0))
        return replace(
            taken, subjects=like.subjects, clusters=like.clusters, timeline=like.timeline
        )

    def take_units(self, which: Array) -> Panel:
        """The panel of these `units`. One that is listed twice makes two."""
        if self.clusters is None:
            return self.take_subjects(which)
        firsts = np.searchsorted(self.starts, self.units.starts)
        taken = self.take_subjects(np.concatenate([np.arange(*firsts[k : k + 2]) for k in which]))
        clusters = np.repeat(np.arange(len(which)), np.diff(firsts)[which])
        follow_up = taken.follow_up and taken.follow_up._in_clusters(clusters)
        return replace(taken._in_clusters(clusters), follow_up=follow_up)

    def _in_clusters(self, of_subjects: Array) -> Panel:
        return replace(self, clusters=self.spread(of_subjects))

    def _select(
        self, rows: Array | slice, starts: Array, who: Array | slice, inherited: Array | None = None
    ) -> Self:
        per_row = _per_row(cast(Any, type(self)))
        cut = {k: v[..., rows] for k in per_row if (v := getattr(self, k)) is not None}
        cut["dep_data"] = None if self.dep_data is None else self.dep_data[rows]
        cut["timeline"] = self.timeline and self.timeline.take(rows)
        subjects = self.subjects[who]
        return replace(
            self, starts=starts, subjects=subjects, inherited=inherited, follow_up=None, **cut
        )


P = TypeVar("P", bound=Panel)


@cache
def _per_row(kind: Any) -> set[str]:
    """The fields that are arrays whose last axis runs over the rows."""
    others = {"starts", "subjects", "dep_data", "inherited", "timeline", "follow_up"}
    return {each.name for each in fields(kind)} - others


def within_gap(gaps: Array, max_gap: float) -> Array:
    return gaps <= max_gap * (1 + _ROUNDING)


def sum_chunks(
    panels: Partitions[P], function: Callable[..., Any], *args: Any, rows: int = CHUNK_ROWS
) -> Any:
    """Add up ``function(chunk, *args)`` over all the data, a cache-sized chunk at a time."""
    return panels.total(_sum_panel, function, args, rows)


def per_subject(panel: P, function: Callable[[P], Array], size: int, rows: int) -> Array:
    """Join ``function(chunk)``, shaped (`size`, units), over a panel's chunks."""
    return np.hstack([np.empty((size, 0)), *map(function, panel.chunks(rows))])


def join_panels(panels: list[Panel]) -> Panel:
    """One panel of the subjects of several."""
    first = panels[0]
    if len(panels) == 1:
        return first
    names = [name for name in (*_per_row(Panel), "subjects") if getattr(first, name) is not None]
    pieces = {name: [getattr(panel, name) for panel in panels] for name in names}
    if first.clusters is not None:
        pieces["clusters"] = [each * len(panels) + k for k, each in enumerate(pieces["clusters"])]
    joined: dict[str, Any] = {name: np.concatenate(each, axis=-1) for name, each in pieces.items()}
    if first.timeline is not None:
        timelines = zip(*(panel.visits for panel in panels), strict=True)
        joined["timeline"] = Visits(*map(np.concatenate, timelines))
    if first.follow_up is not None:
        joined["follow_up"] = join_panels([known(panel.follow_up) for panel in panels])
    starts = np.append(0, np.cumsum(np.concatenate([panel.sizes for panel in panels])))
    return Panel(starts=starts, **joined)


def _sum_panel(panel: Panel, function: Callable[..., Any], args: tuple[Any, ...], rows: int) -> Any:
    return add_all(function(chunk, *args) for chunk in panel.chunks(rows))


def sample_subjects(panels: Partitions[Panel], share: float) -> Panel:
    """About this share of the subjects, drawn by label: row order and partitions do not matter."""
    return join_panels(panels.gather(_sampled, share))


def _sampled(panel: Panel, share: float) -> Panel:
    if share >= 1:
        return panel
    ids = panel.subjects
    labels = ids.astype(float) if ids.dtype.kind in "iuf" else ids.astype(str).astype(object)
    return panel.take_subjects(np.flatnonzero(pd.util.hash_array(labels) < share * 2.0**64))
