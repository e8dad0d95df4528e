"""The linear solve of a minorize-maximize step, (H + diag(ridge)) t = target, for many weights.

Factoring costs m^3 for each weight. But the weights' H are blends of the same few matrices, so one
matrix product takes an iteration for all of them, and the last step is a good start. The
residual there is taken in double precision, and the step from it needs only single.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._utils.checks import Array
from ..._utils.linalg import row_dots, to_correlation
from .stacks import Blend, Stack, apply_blend, solve_whole

_ACCURACY = 1e-4  # of the step; MM is only to find the root, which Newton's steps then solve for
_WORTHWHILE = 4e6  # weights times m^3; below this, factoring costs less than an iteration's calls
_MIN_WIDTH = 48  # and so it does for fewer candidates than this, however many the weights
_COLLINEAR = 0.01  # with an eigenvalue below this, the iteration would outlast a factorization
_MIN_STEPS = 40  # twice the usual need; wide systems are allowed m / 4, a factorization's cost
_TINY = 1e-24  # halts a system that is solved before the rest, well above single's underflow


class RidgeSolver:
    """`typical` is one H, which tells how collinear the candidates are."""

    def __init__(self, typical: Array) -> None:
        self._typical, self._gave_up = typical, False
        self._single = np.empty((0, *typical.shape), dtype=np.float32)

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
            return solve_whole(stack, ridge)
        solved, reached = self._step(stack, ridge, start)
        if len(missed := np.flatnonzero(~reached)):
            solved[missed] = solve_whole(stack.take(missed), ridge[missed])
            self._gave_up = len(missed) > count / 2
        return solved

    def _step(self, stack: Blend, ridge: Array, start: Array) -> tuple[Array, Array]:
        """Solve A x = S r, with A = S (H + ridge) S of unit diagonal and r the residual at `start`.

        Whatever goes into single precision is first scaled to about 1, so no units can overflow it.
        """
        spread, count = np.sqrt(np.diag(self._typical)), stack.weights.shape[1]
        if count > len(self._single):  # a curve adds terms, and never changes one
            self._single = (stack.terms.derivative / np.outer(spread, spread)).astype(np.float32)
        scaling = (stack.diagonal + ridge) ** -0.5
        residual = scaling * (stack.target - stack.times(start) - ridge * start)
        norms = np.sqrt(row_dots(residual, residual)[:, None]) + 1e-300
        weights, sides, diagonal, target = (
            each.astype(np.float32)
            for each in (stack.weights, scaling * spread, scaling**2 * ridge, residual / norms)
        )

        def times(x: Array) -> Array:
            return sides * apply_blend(self._single[:count], weights, sides * x) + diagonal * x

        step, reached = _iterate(times, target, _ACCURACY * self._least)
        return start + scaling * norms * step, reached


def _iterate(times: Callable[[Array], Array], target: Array, goal: float) -> tuple[Array, Array]:
    """Conjugate residuals (Orthomin) on A x = target, where `times` multiplies by A.

    Each step moves along p = r - beta p_before, with A p orthogonal to A p_before, as far as
    minimizes the residual r. That converges though A is not symmetric, and the error is at most
    |r| over the least eigenvalue. Also gives whether each |r| fell to `goal`.
    """
    solved, direction, image = np.zeros((3, *target.shape), dtype=target.dtype)
    residual, length = target.copy(), np.ones((len(target), 1), dtype=target.dtype)
    for _ in range(max(_MIN_STEPS, target.shape[1] // 4)):
        mapped = times(residual)
        beta = row_dots(mapped, image)[:, None] / length
        direction, image = residual - beta * direction, mapped - beta * image
        length = row_dots(image, image)[:, None] + _TINY
        step = row_dots(residual, image)[:, None] / length
        solved += step * direction
        residual -= step * image
        reached = row_dots(residual, residual)[:, None] <= goal**2
        if reached.all():
            break
    # A last Jacobi step gives relative accuracy to a coefficient that a huge ridge holds near 0.
    return solved + residual, reached[:, 0]
