"""Penalties, each given by its derivative."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..._utils.checks import Array, check_between, check_choice


class Penalty(Protocol):
    def derivative(self, size: Array, pen_wt: Array) -> Array: ...


@dataclass(frozen=True)
class SCAD:
    """The smoothly clipped absolute deviation penalty.

    Any object with this class's `derivative` method can serve as a penalty.

    Parameters
    ----------
    b : float, default 3.7
        Coefficients larger than ``b * pen_wt`` are not shrunk. It must exceed 2.
    """

    b: float = 3.7

    def __post_init__(self) -> None:
        check_between("b", self.b, 2, np.inf)

    def derivative(self, size: Array, pen_wt: Array) -> Array:
        """The slope of the penalty.

        Parameters
        ----------
        size : ndarray
            Absolute values of coefficients.
        pen_wt : ndarray
            Penalty weights, which broadcast against `size`.

        Returns
        -------
        ndarray
            Values of 0 or more, in the broadcast shape.
        """
        return np.minimum(pen_wt, np.maximum(self.b * pen_wt - size, 0) / (self.b - 1))


@dataclass(frozen=True)
class MCP:
    """The minimax concave penalty.

    Parameters
    ----------
    b : float, default 3.7
        Coefficients larger than ``b * pen_wt`` are not shrunk. It must exceed 1.
    """

    b: float = 3.7

    def __post_init__(self) -> None:
        check_between("b", self.b, 1, np.inf)

    def derivative(self, size: Array, pen_wt: Array) -> Array:
        """The slope of the penalty; see `SCAD.derivative`."""
        return np.maximum(pen_wt - size / self.b, 0)


def read_penalty(penalty: Any) -> Penalty:
    if isinstance(penalty, str):
        check_choice("penalty", penalty.lower(), ("scad", "mcp"))
        return SCAD() if penalty.lower() == "scad" else MCP()
    if isinstance(penalty, type) or not hasattr(penalty, "derivative"):
        raise TypeError(
            "penalty must be 'scad', 'mcp' or an object with a method derivative(size, pen_wt); "
            f"got {penalty!r}."
        )
    slopes = np.asarray(
        penalty.derivative(np.array([[0.0, 1.0, 9.0]] * 2), np.array([[0.0], [1.0]]))
    )
    if slopes.shape != (2, 3) or not np.all(np.isfinite(slopes) & (slopes >= 0)) or slopes[0].any():
        raise ValueError(
            "penalty.derivative(size, pen_wt) must return finite values in the shape of size: "
            "never negative, and 0 where pen_wt is 0."
        )
    return penalty
