"""Columns that a fit makes from other columns: products, steps, hinges and curves."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ..._utils.checks import Array
from .columns import Column
from .factors import Values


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

    By its entry of `kinds` and of `cuts`, a piece is a "line" x - c, a "step" x > c or a "hinge"
    max(x - c, 0).
    """

    kinds: tuple[str, ...] = ()
    cuts: tuple[float, ...] = ()

    @property
    def term(self) -> str:
        return self.name

    def from_parents(self, *stored: Array) -> Array:
        pieces = map(piece_values, self.parents, stored, self.kinds, self.cuts)
        return reduce(np.multiply, pieces) / self.unit


def piece_values(column: Column, stored: Array, kind: str, cut: Any) -> Array:
    # The cut takes the data's own path to the stored scale, so a value equal to it stays equal.
    beyond = stored - (cut - column.centre) / column.unit
    if kind == "step":
        return 1.0 * (beyond > 0)
    return (beyond if kind == "line" else np.maximum(beyond, 0)) * column.unit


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
