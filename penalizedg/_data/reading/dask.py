"""A Dask DataFrame as partitions of whole subjects. Imported only when one is given."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterator
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, TypeVar

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from ..._utils.partitions import Partitions, add_all
from .frames import find_column
from .rows import OFFSETS, Request
from .source import Frames
from .subjects import cluster_numbers, loose_ids
from .text import may_hold_text

T = TypeVar("T")
U = TypeVar("U")
_SUBJECT, _ORDER = "_penalizedg_subject", "_penalizedg_order"
_FAN_IN = 8


class _Step:
    """A call with its arguments, which Dask would otherwise take apart in search of tasks.

    `arguments` go by position or by name. Those that are `Partitions` come with each call.
    """

    def __init__(self, function: Callable[..., Any], arguments: dict[int | str, Any]) -> None:
        self.function = function
        self.places = [key for key, value in arguments.items() if isinstance(value, Partitions)]
        self.arguments = arguments | dict.fromkeys(self.places)

    def __call__(self, part: Any, *pieces: Any) -> Any:
        arguments = self.arguments | dict(zip(self.places, pieces, strict=True))
        args = [value for key, value in arguments.items() if isinstance(key, int)]
        named = {key: value for key, value in arguments.items() if isinstance(key, str)}
        return self.function(part, *args, **named)


class DaskPartitions(Partitions[T]):
    """Each piece is a delayed object; only small results come to the client."""

    lazy = True

    def map(self, function: Callable[..., U], *args: Any, **named: Any) -> DaskPartitions[U]:
        arguments: dict[Any, Any] = dict(enumerate(args)) | named
        call = _Step(function, arguments)
        name = getattr(function, "func", function).__name__  # a partial has none of its own
        step = dask.delayed(call, name=name.strip("_"), pure=False)
        others = (arguments[key].parts for key in call.places)
        return DaskPartitions(step(*pieces) for pieces in zip(self.parts, *others, strict=True))

    def stream(self, function: Callable[..., U], *args: Any, **named: Any) -> Iterator[U]:
        return (part.compute() for part in self.map(function, *args, **named).parts)

    def gather(self, function: Callable[..., U], *args: Any, **named: Any) -> list[U]:
        return list(dask.compute(*self.map(function, *args, **named).parts))

    def total(self, function: Callable[..., Any], *args: Any, **named: Any) -> Any:
        parts = self.map(function, *args, **named).parts
        while len(parts) > 1:
            groups = (parts[k : k + _FAN_IN] for k in range(0, len(parts), _FAN_IN))
            parts = [dask.delayed(add_all)(group) for group in groups]
        return parts[0].compute()

    def concat(self, function: Callable[..., Any], *args: Any, **named: Any) -> Any:
        return dd.from_delayed(self.map(function, *args, **named).parts, verify_meta=False)

    def persist(self) -> DaskPartitions[T]:
        return DaskPartitions(dask.persist(*self.parts))


def _label_rows(frame: pd.DataFrame, groups: Any, partition_info: Any = None) -> pd.DataFrame:
    subjects = find_column(frame, groups, "groups")
    if isinstance(subjects.dtype, pd.CategoricalDtype) and may_hold_text(subjects):
        # Ids that may be one subject must meet in one partition to be compared.
        keys = np.append(loose_ids(subjects.cat.categories).to_numpy(object), "")
        subjects = pd.Series(keys[subjects.cat.codes], dtype=object)
    elif isinstance(subjects.dtype, pd.CategoricalDtype):
        subjects = subjects.astype(object).infer_objects()
    if pd.api.types.is_numeric_dtype(subjects):
        # A missing id makes one partition's ids floats, and equal ids must hash alike.
        subjects = pd.Series(subjects.to_numpy(float, na_value=np.nan))
    number = 0 if partition_info is None else partition_info["number"]
    return frame.assign(
        **{
            _SUBJECT: pd.util.hash_pandas_object(subjects, index=False).to_numpy(),
            _ORDER: (number << 40) + np.arange(len(frame), dtype=np.int64),
        }
    )


def _categories(frame: pd.DataFrame) -> dict[Any, tuple[list[Any], bool]]:
    return {
        name: (dtype.categories.tolist(), bool(dtype.ordered))
        for name, dtype in frame.dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype)
    }


def _one_order(orders: list[list[Any]]) -> tuple[list[Any], bool]:
    """An order that agrees with each of `orders`, else sorted, and whether they settle it."""
    levels = list(dict.fromkeys(level for order in orders for level in order))
    levels.sort(key=lambda v: (0, v, "") if isinstance(v, int | float) else (1, 0, str(v)))
    rank = {level: k for k, level in enumerate(levels)}
    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(rank.values(), ()))
    for earlier, later in {pair for order in orders for pair in pairwise(order)}:
        sorter.add(rank[later], rank[earlier])
    try:
        sorter.prepare()
    except CycleError:
        return levels, False
    merged, is_settled = [], True
    ready: list[int] = []
    while sorter.is_active():
        for k in sorter.get_ready():
            heapq.heappush(ready, k)
        is_settled &= len(ready) == 1
        sorter.done(k := heapq.heappop(ready))
        merged.append(levels[k])
    return merged, is_settled


def _recategorize(frame: pd.DataFrame, dtypes: dict[Any, pd.CategoricalDtype]) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name, dtype in dtypes.items():
        column = frame[name].astype("category")
        frame[name] = column.cat.set_categories(dtype.categories, ordered=dtype.ordered)
    return frame


def with_shared_categories(data: Any, names: list[Any]) -> tuple[Any, tuple[str, ...]]:
    """Give every partition the same categories, as a shuffle joins them in no fixed order.

    Also returns the columns whose order the partitions leave open.
    """
    declared = _categories(data._meta)
    if not (used := [n for n in declared if any(np.isscalar(m) and m == n for m in names)]):
        return data, ()
    pieces = DaskPartitions(data[used].to_delayed()).gather(_categories)
    dtypes, unordered = {}, []
    for name in used:
        found = [piece[name] for piece in pieces if name in piece]
        present = {level for order, _ in found for level in order}
        if data[name].cat.known and present <= set(declared[name][0]):
            levels, is_settled = declared[name][0], True
        else:
            levels, is_settled = _one_order([order for order, _ in found])
        dtypes[name] = pd.CategoricalDtype(levels, any(ordered for _, ordered in found))
        if not is_settled and any(isinstance(level, str) for level in levels):
            if dtypes[name].ordered:
                raise ValueError(
                    f"The partitions of {name!r} have ordered categories that do not make one "
                    "order. Give them all with .cat.set_categories()."
                )
            unordered.append(name)
    step = _Step(_recategorize, {"dtypes": dtypes})
    return data.map_partitions(step, meta=step(data._meta)), tuple(unordered)


def _restore_order(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.take(np.argsort(frame[_ORDER].to_numpy()))


def by_subject(data: Any, request: Request) -> DaskPartitions[pd.DataFrame]:
    """Bring each subject's rows, or each cluster's, together in the order that they had."""
    roles = ("groups", "cluster", "time", "weights", "death", *OFFSETS)
    sources = [(role, getattr(request, role)) for role in roles]
    sources += [("propensity_scores", source) for source in request.propensity_scores.values()]
    for role, source in sources:
        if source is not None and not np.isscalar(source):
            raise ValueError(f"With a Dask DataFrame, {role} must be the name of a column.")
    used = {*request.variables, *(source for _, source in sources)}
    data = data[[name for name in data.columns if name in used]]
    unit = request.groups if request.cluster is None else request.cluster
    labelled = data.map_partitions(_label_rows, unit, meta=_label_rows(data._meta, unit))
    return DaskPartitions(labelled.shuffle(on=_SUBJECT).to_delayed()).map(_restore_order).persist()


def _check_nesting(frame: pd.DataFrame, request: Request) -> None:
    cluster_numbers(*(find_column(frame, getattr(request, r), r) for r in ("groups", "cluster")))


def check_nesting(data: Any, request: Request) -> None:
    """A subject in two clusters would end up in two partitions, and pass for two subjects."""
    if request.cluster is not None:
        reading = Request(request.groups, propensity_scores={}, variables={request.cluster: None})
        by_subject(data, reading).gather(_check_nesting, request)


def joiner(data: Any, request: Request) -> Callable[[Frames, Any], Frames]:
    """What adds a further column of `data` to the frames that `by_subject` gave.

    Dask may give the rows of a merged or sorted frame in another order each time. So they are
    matched by subject and time or, without a time, by all of the model's variables.
    """
    keys = [request.groups, *(request.variables if request.time is None else [request.time])]
    units = Request(request.groups, propensity_scores={}, cluster=request.cluster)

    def join(frames: Frames, name: Any) -> Frames:
        find_column(data._meta, name, "The call")
        wanted = {key: key for key in (*keys, name)}
        further = by_subject(data, replace(units, variables=wanted))
        return frames.map(_matched, further, keys, name)

    return join


def _row_keys(frame: pd.DataFrame, keys: list[Any]) -> pd.MultiIndex:
    """A hash of each row's `keys`, and its turn among the rows that share it."""
    columns = pd.DataFrame({k: find_column(frame, key, "The model") for k, key in enumerate(keys)})
    hashes = pd.util.hash_pandas_object(columns, index=False)
    return pd.MultiIndex.from_arrays([hashes, hashes.groupby(hashes).cumcount()])


def _matched(
    known: pd.DataFrame, further: pd.DataFrame, keys: list[Any], name: Any
) -> pd.DataFrame:
    places = _row_keys(further, keys).get_indexer(_row_keys(known, keys))
    if np.any(places < 0):
        raise ValueError(
            f"The Dask DataFrame no longer gives the rows that were fitted, so {name!r} cannot be "
            "matched with them. Call persist() on it, and fit it again."
        )
    return find_column(further, name, "The call").take(places).to_frame()
