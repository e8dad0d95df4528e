"""A data set held as pieces. Every pass over the rows goes through this class."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, Generic, TypeVar

T = TypeVar("T")
U = TypeVar("U")


def add(left: Any, right: Any) -> Any:
    """Add arrays or tuples of them. None, from a piece without rows, adds nothing."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, tuple):
        return tuple(map(add, left, right))
    return left + right


def add_all(values: Iterable[Any]) -> Any:
    return reduce(add, values, None)


class Partitions(Generic[T]):
    """Pieces held in memory; a pandas frame is a single piece. Dask has its own subclass.

    Each pass calls ``function(piece, *args, **named)``. An argument that is itself `Partitions` of
    the same rows gives its matching piece, as in ``panels.total(count, codes=subgroups)``.
    """

    lazy = False

    def __init__(self, parts: Iterable[Any]) -> None:
        self.parts = list(parts)

    def map(self, function: Callable[..., U], *args: Any, **named: Any) -> Partitions[U]:
        """Transform each piece where it lives."""
        return Partitions(self.stream(function, *args, **named))

    def stream(self, function: Callable[..., U], *args: Any, **named: Any) -> Iterator[U]:
        """Fetch a result from each piece, one at a time."""
        for k, part in enumerate(self.parts):
            own = {name: _piece(value, k) for name, value in named.items()}
            yield function(part, *(_piece(value, k) for value in args), **own)

    def gather(self, function: Callable[..., U], *args: Any, **named: Any) -> list[U]:
        """Fetch a small result from every piece."""
        return list(self.stream(function, *args, **named))

    def total(self, function: Callable[..., Any], *args: Any, **named: Any) -> Any:
        """Add up a result over the pieces."""
        return add_all(self.stream(function, *args, **named))

    def concat(self, function: Callable[..., Any], *args: Any, **named: Any) -> Any:
        """Join a pandas object from each piece into one."""
        (joined,) = self.stream(function, *args, **named)
        return joined

    def persist(self) -> Partitions[T]:
        """Keep the pieces ready for repeated passes."""
        return self


def _piece(value: Any, k: int) -> Any:
    return value.parts[k] if isinstance(value, Partitions) else value
