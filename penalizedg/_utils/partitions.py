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
    """Pieces held in memory; a pandas frame is a single piece. Dask has its own subclass."""

    lazy = False

    def __init__(self, parts: Iterable[Any]) -> None:
        self.parts = list(parts)

    def map(self, function: Callable[..., U], *args: Any) -> Partitions[U]:
        """Transform each piece where it lives."""
        return Partitions(self.stream(function, *args))

    def stream(self, function: Callable[..., U], *args: Any) -> Iterator[U]:
        """Fetch a result from each piece, one at a time."""
        return (function(part, *args) for part in self.parts)

    def gather(self, function: Callable[..., U], *args: Any) -> list[U]:
        """Fetch a small result from every piece."""
        return list(self.stream(function, *args))

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        """Add up a result over the pieces."""
        return add_all(self.stream(function, *args))

    def concat(self, function: Callable[..., Any], *args: Any) -> Any:
        """Join a pandas object from each piece into one."""
        (joined,) = self.stream(function, *args)
        return joined

    def pair(self, other: Partitions[U]) -> Partitions[tuple[T, U]]:
        """Each piece with its counterpart."""
        return Partitions(zip(self.parts, other.parts, strict=True))

    def persist(self) -> Partitions[T]:
        """Keep the pieces ready for repeated passes."""
        return self
