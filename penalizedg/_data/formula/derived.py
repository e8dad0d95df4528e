"""Columns that a fit makes from other columns: products, steps, hinges and curves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from ..._utils.checks import Array, quoted
from ..reading.times import as_times
from .columns import Column
from .factors import Values

# Each kind of piece of a `Shape`, as a function of x - c.
PIECES: dict[str, Callable[[Array], Array]] = {
    "line": lambda beyond: beyond,
    "step": lambda beyond: 1.0 * (beyond > 0),
    "step_down": lambda beyond: 1.0 * (beyond <= 0),
    "hinge": lambda beyond: np.maximum(beyond, 0),
    "hinge_down": lambda beyond: np.minimum(beyond, 0),
}
MIRRORED = {"step": "step_down", "step_down": "step", "hinge": "hinge_down", "hinge_down": "hinge"}


@dataclass(frozen=True)
class Derived(Column):
    """A column that follows from its `parents`, so a panel can gain it without the frame."""

    parents: tuple[Column, ...] = ()

    def from_parents(self, *stored: Array) -> Array:
        raise NotImplementedError

    def stored(self, values: Mapping[str, Values]) -> Any:
        return self.from_parents(*(parent.stored(values) for parent in self.parents))


@dataclass(frozen=True)
class Product(Derived):
    """x z, stored as the product of the centred parents so that a far origin costs no accuracy."""

    def from_parents(self, *stored: Array) -> Array:
        return stored[0] * stored[1]


@dataclass(frozen=True)
class Shape(Derived):
    """A product of one piece of each parent, in the caller's units and then over `unit`.

    `kinds` names each one's function in `PIECES`, and `cuts` has its c. Its name has the cuts
    rounded, as `shown`.
    """

    kinds: tuple[str, ...] = ()
    cuts: tuple[float, ...] = ()
    shown: tuple[float, ...] = ()

    @property
    def term(self) -> str:
        return self.name

    def from_parents(self, *stored: Array) -> Array:
        pieces = map(_piece, self.parents, stored, self.kinds, self.cuts)
        return reduce(np.multiply, pieces) / self.unit


def _piece(column: Column, stored: Array, kind: str, cut: Any) -> Array:
    # The cut takes the data's own path to the stored scale, so a value equal to it stays equal.
    return PIECES[kind]((stored - (cut - column.centre) / column.unit) * column.unit)


@dataclass(frozen=True)
class Time(Derived):
    """The visit's time, which a panel has although no written model does.

    New rows give it as the `variable`. `labels` has its ordered categories, if it had any.
    """

    variable: str = ""
    labels: tuple[str, ...] = ()

    def of(self, times: Array) -> Array:
        return (times - self.centre) / self.unit

    def stored(self, values: Mapping[str, Values]) -> Any:
        return self.of(self.raw(values))

    def read(self, column: pd.Series) -> Array:
        """A complete column of new rows, counted as the fit's times were."""
        if not self.labels:
            return as_times(column)[:, None]
        if np.any((steps := pd.Index(self.labels).get_indexer(column.astype(object))) < 0):
            raise ValueError(f"{self.variable!r} must be one of {quoted(self.labels, 30)}.")
        return 1.0 * steps[:, None]


@dataclass(frozen=True)
class Spline(Derived):
    """The natural cubic spline that is 1 at the knot `peak` and 0 at the others: patsy's ``cr``.

    The knots are on the parent's stored scale.
    """

    peak: int = 0

    def from_parents(self, *stored: Array) -> Array:
        curve = CubicSpline(self.knots, np.eye(len(self.knots))[self.peak], bc_type="natural")
        inside = np.clip(stored[0], self.knots[0], self.knots[-1])
        slopes = curve([self.knots[0], self.knots[-1]], 1)
        return curve(inside) + (stored[0] - inside) * np.where(stored[0] < inside, *slopes)


@dataclass(frozen=True)
class Curve(Spline):
    """A spline of an inner knot. Beside the line, its coefficient is the departure at that knot."""


def curve_columns(line: Column, knots: list[float]) -> list[Column]:
    """What a natural spline adds to the `line`."""
    return [
        Curve(f"curve({line.name})[{k}]", line.parts, tuple(knots), parents=(line,), peak=k + 1)
        for k in range(len(knots) - 2)
    ]


def product_columns(first: list[Column], second: list[Column]) -> list[Column]:
    """The interaction of two terms, in patsy's order."""
    return [
        Product(f"{x.name}:{z.name}", x.parts + z.parts, unit=x.unit * z.unit, parents=(x, z))
        for z, x in product(second, first)
    ]


@dataclass(frozen=True)
class IndexPower(Derived):
    """A `power` of the sum of the parents times their `slopes`."""

    slopes: tuple[float, ...] = ()
    power: int = 2

    @property
    def term(self) -> str:
        return self.name

    def from_parents(self, *stored: Array) -> Array:
        return sum(s * each for s, each in zip(self.slopes, stored, strict=True)) ** self.power


@dataclass(frozen=True)
class IndexHinge(IndexPower):
    """How far that sum lies above the first of `knots`, up to the second."""

    power: int = 1

    def from_parents(self, *stored: Array) -> Array:
        low, high = self.knots
        return np.clip(super().from_parents(*stored), low, high) - low


@dataclass(frozen=True)
class Past(Column):
    """A summary of the subject's earlier visits: of the stored `source`, less its `mean`.

    The `role` is "last" or "mean"; or, without a source, "flag" or "modifier". The latter is in the
    blip behind averages and courses. A row on its own is taken to have an average past.
    """

    role: str = "last"
    source: Column | None = None
    mean: float = 0.0
    of_outcome: bool = False

    @classmethod
    def named(cls, name: str, role: str, source: Column | None = None) -> "Past":
        return cls(
            name, ((name, 0),), unit=source.unit if source else 1.0, role=role, source=source
        )

    def stored(self, values: Mapping[str, Values]) -> Any:
        return 0.0
