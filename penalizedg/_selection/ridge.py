"""The linear solve of a minorize-maximize step, (H + diag(ridge)) t = target, for many weights.

Factoring costs m^3 for each weight. But the weights' H are blends of the same few matrices, so one
matrix product takes an iteration for all of them, and the last step is a good start.
"""

from functools import cached_property

import numpy as np

from .._utils.checks import Array
from .._utils.linalg import to_correlation
from .curve import Blend
from .stacks import Stack, solve_on_support

_ACCURACY = 1e-4  # of the step; MM is only to find the root, which Newton's steps then solve for
_WORTHWHILE = 4e6  # weights times m^3; below this, factoring costs less than an iteration's calls
_MIN_WIDTH = 48  # and so it does for fewer candidates than this, however many the weights
_COLLINEAR = 0.01  # with an eigenvalue below this, the iteration would outlast a factorization
_MIN_STEPS = 40  # twice the usual need; wide systems are allowed m / 4, a factorization's cost


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ki,ki->k", left, right)[:, None]


class RidgeSolver:
    """`typical` is one H, which tells how collinear the candidates are."""

    def __init__(self, typical: Array) -> None:
        self._typical, self._gave_up = typical, False

    @cached_property
    def _least(self) -> float:
        """The least eigenvalue of H + H', scaled to a unit diagonal. No ridge can lower it."""
        if not np.all(np.diag(self._typical) > 0):
            return 0.0
        return float(np.linalg.eigvalsh(to_correlation(self._typical + self._typical.T))[0])

    def solve(self, stack: Stack, ridge: Array, start: Array) -> Array:
        count, width = ridge.shape
        if not (
            isinstance(stack, Blend)
            and width >= _MIN_WIDTH
            and count * width**3 >= _WORTHWHILE
            and not self._gave_up
            and self._least >= _COLLINEAR
            and np.all(stack.diagonal > 0)
        ):
            return _factor(stack, ridge)
        solved, reached = _iterate(stack, ridge, start, _ACCURACY * self._least)
        if len(missed := np.flatnonzero(~reached)):
            solved[missed] = _factor(stack.take(missed), ridge[missed])
            self._gave_up = len(missed) > count / 2
        return solved


def _factor(stack: Stack, ridge: Array) -> Array:
    return solve_on_support(stack, np.ones(ridge.shape, dtype=bool), ridge, stack.target)


def _iterate(stack: Blend, ridge: Array, start: Array, reduction: float) -> tuple[Array, Array]:
    """Conjugate residuals (Orthomin) on A = S (H + ridge) S, with S giving it a unit diagonal.

    Each step moves along p = r - beta p_before, with A p orthogonal to A p_before, as far as
    minimizes the residual r. That converges though H is not symmetric, and the error is at most
    |r| over the least eigenvalue. Also gives whether each |r| fell by the factor `reduction`.
    """
    scaling = (stack.diagonal + ridge) ** -0.5
    residual = scaling * (stack.target - stack.times(start) - ridge * start)
    goal = reduction**2 * _dots(residual, residual)
    solved, direction, image = start.copy(), np.zeros_like(start), np.zeros_like(start)
    length, tiny = np.ones_like(goal), np.finfo(float).tiny
    for _ in range(max(_MIN_STEPS, ridge.shape[1] // 4)):
        move = scaling * residual
        mapped = scaling * (stack.times(move) + ridge * move)
        beta = _dots(mapped, image) / length
        direction, image = move - beta * direction, mapped - beta * image
        length = _dots(image, image) + tiny
        step = _dots(residual, image) / length
        solved += step * direction
        residual -= step * image
        reached = _dots(residual, residual) <= goal
        if reached.all():
            break
    # A last Jacobi step gives relative accuracy to a coefficient that a huge ridge holds near 0.
    return solved + scaling * residual, reached[:, 0]
