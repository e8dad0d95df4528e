"""A column that the adaptive fit learned in format 2. Its files still predict with it."""

from dataclasses import dataclass

import numpy as np

from .._data.formula.derived import Derived
from .._utils.checks import Array


@dataclass(frozen=True)
class Tail(Derived):
    """The cube of how far x lies beyond its one knot: above it if `side` is 1, below if -1."""

    side: int = 1

    @property
    def term(self) -> str:
        return self.name

    def from_parents(self, *stored: Array) -> Array:
        return np.maximum(self.side * (stored[0] - self.knots[0]), 0) ** 3
