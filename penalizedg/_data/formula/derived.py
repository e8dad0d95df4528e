"""Treatment-free columns that are made from other columns: products, splines and their tails."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ..._utils.checks import Array
from .columns import Column
from .factors import Values

N_KNOTS = 5  # four degrees of freedom with the linear term: enough for two bends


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
class Tail(Derived):
    """The cube of how far x lies beyond its one knot: above it if `side` is 1, below if -1."""

    side: int = 1

    @property
    def term(self) -> str:
        return self.name

    def from_parents(self, *stored: Array) -> Array:
        return np.maximum(self.side * (stored[0] - self.knots[0]), 0) ** 3


def tail_column(linear: Column, stored: Array, side: int) -> Column:
    """`stored` has the column's values, whose outer tenth is the tail."""
    x, share = linear.name, 0.9 if side > 0 else 0.1
    knot, edge = float(np.quantile(stored, share)), f"{x}.quantile({share})"
    name = f"I(({x} - {edge}).clip(0) ** 3)" if side > 0 else f"I(({edge} - {x}).clip(0) ** 3)"
    return Tail(name, linear.parts, (knot,), unit=linear.unit**3, parents=(linear,), side=side)


def product_columns(first: list[Column], second: list[Column]) -> list[Column]:
    """The interaction of two terms, in patsy's order."""
    return [
        Product(f"{x.name}:{z.name}", x.parts + z.parts, unit=x.unit * z.unit, parents=(x, z))
        for z, x in product(second, first)
    ]


def spline_knots(distinct: Array) -> Array:
    """Where patsy puts them: at quantiles of the distinct values."""
    return np.quantile(distinct, np.linspace(0, 1, N_KNOTS))


def natural_spline_columns(linear: Column, knots: Array) -> list[Column]:
    """The columns of ``cr(x, df=5)`` that the intercept and x do not span."""
    name, at = f"cr({linear.name}, df={N_KNOTS})", tuple(knots.tolist())
    return [
        Spline(f"{name}[{k}]", linear.parts, at, parents=(linear,), peak=k)
        for k in range(N_KNOTS - 2)
    ]
