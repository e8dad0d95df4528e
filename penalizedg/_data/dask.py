"""A Dask DataFrame as partitions of whole subjects. Imported only when one is given."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from .frames import find_column
from .partitions import Partitions, add_all
from .rows import OFFSETS, Request
from .source import Source

T = TypeVar("T")
U = TypeVar("U")
_SUBJECT, _ORDER = "_penalizedg_subject", "_penalizedg_order"
_FAN_IN = 8


class _Step:
    """A call with its arguments, which Dask would otherwise take apart in search of tasks."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function, self.args = function, args

    def __call__(self, part: Any) -> Any:
        return self.function(part, *self.args)


class DaskPartitions(Partitions[T]):
    """Each piece is a delayed object; only small results come to the client."""

    lazy = True

    def map(self, function: Callable[..., U], *args: Any) -> DaskPartitions[U]:
        step = dask.delayed(_Step(function, args), name=function.__name__.strip("_"), pure=False)
        return DaskPartitions(step(part) for part in self.parts)

    def stream(self, function: Callable[..., U], *args: Any) -> Iterator[U]:
        return (part.compute() for part in self.map(function, *args).parts)

    def gather(self, function: Callable[..., U], *args: Any) -> list[U]:
        return list(dask.compute(*self.map(function, *args).parts))

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        parts = self.map(function, *args).parts
        while len(parts) > 1:
            groups = (parts[k : k + _FAN_IN] for k in range(0, len(parts), _FAN_IN))
            parts = [dask.delayed(add_all)(group) for group in groups]
        return parts[0].compute()

    def concat(self, function: Callable[..., Any], *args: Any) -> Any:
        return dd.from_delayed(self.map(function, *args).parts, verify_meta=False)

    def pair(self, other: Partitions[U]) -> DaskPartitions[tuple[T, U]]:
        return DaskPartitions(map(dask.delayed, zip(self.parts, other.parts, strict=True)))

    def persist(self) -> DaskPartitions[T]:
        return DaskPartitions(dask.persist(*self.parts))


def _label_rows(frame: pd.DataFrame, groups: Any, partition_info: Any = None) -> pd.DataFrame:
    subjects = find_column(frame, groups, "groups")
    if isinstance(subjects.dtype, pd.CategoricalDtype):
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


def _restore_order(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.take(np.argsort(frame[_ORDER].to_numpy()))


def by_subject(data: Any, request: Request) -> DaskPartitions[pd.DataFrame]:
    """Bring each subject's rows together, in the order that they had."""
    sources = [(role, getattr(request, role)) for role in ("groups", "time", "weights", *OFFSETS)]
    sources += [("propensity_scores", source) for source in request.propensity_scores.values()]
    for role, source in sources:
        if source is not None and not np.isscalar(source):
            raise ValueError(f"With a Dask DataFrame, {role} must be the name of a column.")
    used = {*request.variables, *(source for _, source in sources)}
    data = data[[name for name in data.columns if name in used]]
    meta = _label_rows(data._meta, request.groups)
    labelled = data.map_partitions(_label_rows, request.groups, meta=meta)
    return DaskPartitions(labelled.shuffle(on=_SUBJECT).to_delayed()).map(_restore_order).persist()


def lazy_source(data: Any, request: Request, parts: DaskPartitions[pd.DataFrame]) -> Source:
    """A further column is shuffled as the others were, so its rows line up with theirs."""

    def fetch(name: Any) -> DaskPartitions[pd.DataFrame]:
        find_column(data._meta, name, "The call")
        return by_subject(
            data, Request(request.groups, propensity_scores={}, variables={name: name})
        )

    return Source(parts.map(getattr, "index").persist(), fetch)
