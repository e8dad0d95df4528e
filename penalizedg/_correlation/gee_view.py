"""The stand-in for a GEE model that a `CovStruct` reads, and fixes for the stock classes."""

import copy
import types
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.genmod import cov_struct as stock
from statsmodels.genmod.families import Gaussian

from .._data.panel import Panel
from .._utils.checks import Array
from .._utils.errors import EstimationError
from .._utils.partitions import Partitions
from .unstructured import visit_times


@dataclass(eq=False, repr=False)
class GEEView:
    """The attributes of a GEE model that statsmodels' structures use, in the caller's units.

    `template` is the structure as it was before this fit, so that it can be used again.
    """

    starts: Array
    labels: Array
    endog: Array
    exog: Array
    time: Array
    dep_data: Array | None
    means: Array
    template: Any

    weights = None  # the stock classes would index row weights by subject
    ddof_scale = 0
    update_dep = True

    def __post_init__(self) -> None:
        self.family = Gaussian()
        self.num_group, self.nobs = len(self.labels), len(self.endog)
        self.group_labels = list(self.labels)
        self.groups = np.repeat(self.labels, np.diff(self.starts))
        rows = self.cluster_list(np.arange(self.nobs))
        self.group_indices = dict(zip(self.group_labels, rows, strict=True))
        self.endog_li, self.exog_li, self.time_li = map(
            self.cluster_list, (self.endog, self.exog, self.time)
        )
        self.cached_means = [(mean, mean) for mean in self.cluster_list(self.means)]

    def cluster_list(self, array: Any) -> list[Array]:
        return np.split(np.asarray(array), self.starts[1:-1])

    def set_residuals(self, residuals: Array) -> None:
        np.subtract(self.endog, residuals, out=self.means)

    def estimate_scale(self) -> float:
        return float(np.mean((self.endog - self.means) ** 2))


def pristine_copy(struct: Any) -> Any:
    """Copy a structure, without the model that an earlier fit attached to it."""
    model = getattr(struct, "model", None)
    if isinstance(model, GEEView):
        return copy.deepcopy(model.template)
    fresh = copy.deepcopy(struct, {id(model): None})
    if model is None:
        return fresh
    del fresh.model
    if isinstance(fresh, stock.Autoregressive):
        fresh.designx = None
    if isinstance(fresh, stock.Equivalence):
        if hasattr(fresh, "labels"):
            del fresh.pairs
        else:  # initialize() renumbered them within each subject
            for label, rows in model.group_indices.items():
                fresh.pairs[label] = {
                    k: (rows[i], rows[j]) for k, (i, j) in fresh.pairs[label].items()
                }
    return fresh


def without_rows(struct: Any, n_subjects: int) -> Any:
    """A copy with the estimate, and without any attribute large enough to hold row-level data."""
    bare = copy.copy(struct)
    for name, value in vars(struct).items():
        if name != "dep_params" and _count_entries(value) >= n_subjects:
            setattr(bare, name, None)
    return bare


def _count_entries(value: Any) -> float:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple | set):
        return sum(map(_count_entries, value))
    if value is None or np.isscalar(value) or isinstance(value, types.FunctionType):
        return 1
    return value.size if isinstance(value, np.ndarray) else np.inf


def attach(template: Any, panel: Panel, endog: Array, exog: Array) -> tuple[Any, GEEView]:
    """A copy of the structure, initialized on the sorted rows."""
    struct = copy.deepcopy(template)
    if isinstance(struct, stock.Nested) and panel.dep_data is None:
        raise ValueError("Nested needs dep_data=, the columns that say which rows share a unit.")
    # A bootstrap resample repeats labels, and its copies are different subjects.
    distinct = len(set(panel.subjects)) == len(panel.subjects)
    labels = panel.subjects if distinct else np.arange(len(panel.subjects))
    dep_data = panel.dep_data
    if dep_data is not None and dep_data.shape[1] == 1:
        dep_data = dep_data[:, 0]
    time, means = _time_for(struct, panel)[:, None], np.zeros(len(endog))
    view = GEEView(panel.starts, labels, endog, exog, time, dep_data, means, template)
    if isinstance(struct, stock.Equivalence):
        _follow_rows(struct, panel, view)
    struct.model = view
    if hasattr(struct, "initialize"):
        struct.initialize(view)
    return struct, view


def gap_matrices(struct: Any) -> list[Array] | None:
    """Each subject's time gaps, for a subclass of Autoregressive that needs them.

    The inherited methods estimate from the gaps but would build the matrix from positions.
    """
    inherits = isinstance(struct, stock.Autoregressive) and all(
        getattr(type(struct), name) is getattr(stock.Autoregressive, name)
        for name in ("update", "covariance_matrix", "covariance_matrix_solve")
    )
    if not inherits or struct.grid:
        return None
    return [
        np.array([[struct.dist_func(s, t) for s in times] for t in times])
        for times in struct.model.time_li
    ]


def _time_for(struct: Any, panel: Panel) -> Array:
    whole = np.all(panel.time == np.round(panel.time))
    if isinstance(struct, stock.Unstructured):
        return np.searchsorted(visit_times(Partitions([panel])), panel.time)
    if isinstance(struct, stock.Stationary):
        if not struct.grid:
            elapsed = panel.time - panel.spread(panel.time[panel.starts[:-1]])
            if not np.allclose(elapsed, np.round(elapsed), rtol=0, atol=1e-6):
                raise ValueError(
                    "Stationary(grid=False) would cut the times to whole numbers. "
                    "Give whole-number times, or use grid=True."
                )
            gaps = np.diff(elapsed)[panel.positions[1:] > 0]
            if len(gaps) and gaps.min() > struct.max_lag:
                raise EstimationError(
                    f"No two visits are within max_lag={struct.max_lag} units of time (days, for "
                    "dates), so Stationary would be independence. Raise it, or use grid=True."
                )
            return np.round(elapsed).astype(int)
        if panel.sizes.min() <= struct.max_lag:
            # Its grid code fails on short subjects; its other code, on positions, does not.
            struct.grid = False
            return panel.positions
    return panel.time.astype(int) if whole else panel.time


def _follow_rows(struct: Any, panel: Panel, view: GEEView) -> None:
    """Move an Equivalence's references from the caller's rows to the sorted ones."""
    if not hasattr(struct, "pairs"):
        struct.labels = struct.labels[panel.source_rows]
        return
    given, struct.pairs = struct.pairs, {}
    for subject, label in zip(panel.subjects, view.group_labels, strict=True):
        if subject not in given:
            raise ValueError(f"Equivalence has no pairs for subject {subject!r}.")
        rows = view.group_indices[label]
        place = dict(zip(panel.source_rows[rows].tolist(), rows.tolist(), strict=True))
        struct.pairs[label] = {}
        for name, pair in given[subject].items():
            first, second = (np.array([place.get(row, -1) for row in side], int) for side in pair)
            used = (first >= 0) & (second >= 0)
            if used.any():
                struct.pairs[label][name] = (first[used], second[used])
