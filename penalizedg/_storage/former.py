"""Columns that the adaptive fit learned in format 2. Its files still predict with them."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from .._data.formula.derived import Derived
from .._utils.checks import Array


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
