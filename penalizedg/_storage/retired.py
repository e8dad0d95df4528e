"""Kinds of column that no fit makes any more, and that a saved fit needs in order to predict."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._data.formula.derived import Derived
from .._data.formula.factors import Factor, Variables
from .._utils.checks import Array


@dataclass(frozen=True)
class Tail(Derived):
    """Learned in format 2: the cube of how far x lies above its knot or, if `side` is -1, below."""

    side: int = 1

    @property
    def term(self) -> str:
        return self.name

    def from_parents(self, *stored: Array) -> Array:
        return np.maximum(self.side * (stored[0] - self.knots[0]), 0) ** 3


class PlainFactor(Factor):
    """Fitted in format 1: with Python's own operators, and with bytes as they were."""

    def expression(self) -> tuple[str, dict[str, Any]]:
        return self.code, self.names

    def inputs(self, variables: Variables) -> dict[str, pd.Series]:
        return {name: variables[name] for name in self.variables}
