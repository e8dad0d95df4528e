"""Columns that a fit makes from other columns: products, steps, hinges and curves."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from ..._utils.checks import Array
from .columns import Column, spline_basis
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
class Curve(Derived):
    """The natural cubic spline that is 1 at the inner knot `peak` and 0 at the other knots.

    Beside the line, its coefficient is how far the curve departs from it at that knot. The knots
    are on the parent's stored scale.
    """

    @property
    def peak(self) -> int:
        return 1 + int(self.name.rpartition("[")[2][:-1])

    def from_parents(self, *stored: Array) -> Array:
        knots, inner = self.knots, np.array(self.knots[:-2])
        at = np.append(knots, stored[0])
        bends = np.array([spline_basis(at, (knots[0], knot, *knots[-2:])) for knot in inner])
        basis = np.vstack([np.ones(len(at)), at, bends])
        return (
            np.linalg.solve(basis[:, : len(knots)].T, np.eye(len(knots))[self.peak])
            @ basis[:, len(knots) :]
        )


def curve_columns(line: Column, knots: list[float]) -> list[Column]:
    """What a natural spline adds to the `line`."""
    return [
        Curve(f"curve({line.name})[{k}]", line.parts, tuple(knots), parents=(line,))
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
