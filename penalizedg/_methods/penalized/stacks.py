"""Linear algebra on a stack of systems, one for each weight, each on its own support."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils.checks import Array
from ..._utils.linalg import apply_matrices, solve, solve_vectors

_NARROW = 32  # up to this many candidates, one call on whole matrices beats a call per support
_ENTRIES = 1_000_000  # the numbers in the matrices that are formed at once, 8 MB
_AT_LEAST = 8  # but so many are, as forming fewer reads the same terms for less result


class Profile(NamedTuple):
    """Stacked systems. At candidates t the scaled score is ``(target - derivative @ t) / scale``.

    H is the `derivative`. The other coefficients are then ``others @ (-t, 1)``.
    """

    derivative: Array
    target: Array
    others: Array
    repaired: Array

    def take(self, which: Array) -> Profile:
        return self if len(self.target) == 1 else Profile(*(field[which] for field in self))

    @property
    def diagonal(self) -> Array:
        return np.einsum("kii->ki", self.derivative)

    def times(self, vectors: Array) -> Array:
        """H v for each system."""
        return apply_matrices(self.derivative, vectors)

    def gross(self, sizes: Array) -> Array:
        """About |H| |v|, to which the rounding error of H v is proportional."""
        return apply_matrices(np.abs(self.derivative), sizes)

    def others_times(self, vectors: Array) -> Array:
        """The coefficients that were profiled out, at each v = (-candidates, 1)."""
        return apply_matrices(self.others, vectors)

    def matrices(self, rows: Array, columns: Array | None = None) -> Array:
        """A new array with H of the systems `rows`, on `columns` or on all."""
        chosen = self.derivative[rows % len(self.derivative)]
        return chosen if columns is None else chosen[:, columns[:, None], columns]


def apply_blend(terms: Array, weights: Array, vectors: Array) -> Array:
    """Row i is the sum over k of ``weights[i, k] * terms[k] @ vectors[i]``."""
    count, height, width = terms.shape
    each = vectors @ terms.reshape(count * height, width).T
    return (weights[:, None] @ each.reshape(len(vectors), count, height))[:, 0]


@dataclass(frozen=True, eq=False)
class Blend:
    """Like a `Profile`, but system i is the sum of ``weights[i, k] * terms[k]``, left unformed."""

    terms: Profile
    weights: Array
    repaired: Array

    def take(self, which: Array) -> Blend:
        return Blend(self.terms, self.weights[which], self.repaired[which])

    @cached_property
    def target(self) -> Array:
        return self.weights @ self.terms.target

    @cached_property
    def diagonal(self) -> Array:
        return self.weights @ self.terms.diagonal

    def times(self, vectors: Array) -> Array:
        return apply_blend(self.terms.derivative, self.weights, vectors)

    def gross(self, sizes: Array) -> Array:
        return sizes @ np.abs(self.terms.derivative[0]).T

    def others_times(self, vectors: Array) -> Array:
        return apply_blend(self.terms.others, self.weights, vectors)

    def matrices(self, rows: Array, columns: Array | None = None) -> Array:
        terms = self.terms.derivative
        if columns is not None:
            terms = terms[:, columns[:, None], columns]
        flat = self.weights[rows] @ terms.reshape(len(terms), terms[0].size)
        return flat.reshape(len(rows), *terms.shape[1:])


Stack = Profile | Blend


def _add_diagonal(matrices: Array, extra: Array) -> Array:
    diagonal = np.einsum("kii->ki", matrices)
    diagonal += extra
    return matrices


def _batches(count: int, width: int) -> list[Array]:
    size = max(_AT_LEAST, _ENTRIES // max(width, 1) ** 2)
    return [np.arange(start, min(start + size, count)) for start in range(0, count, size)]


def _blocks(stack: Stack, support: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Some systems' numbers as a column, some candidates, and the matrices H on those.

    Where a candidate is listed though off the support, its row says "equal to zero".
    """
    count, width = support.shape
    for rows in _batches(count, width):
        kept = support[rows]
        if width <= _NARROW or kept.all():
            matrices = stack.matrices(rows)
            matrices[~kept] = 0
            yield rows[:, None], np.arange(width), _add_diagonal(matrices, ~kept)
            continue
        union = np.flatnonzero(kept.any(axis=0))
        if len(union) > width / 3:  # gathering an entry costs about ten times as much as reading it
            union, matrices = np.arange(width), stack.matrices(rows)
        else:
            matrices = stack.matrices(rows, union)
        for row, matrix, mask in zip(rows, matrices, kept[:, union], strict=True):
            present = np.flatnonzero(mask)
            block = matrix.take(present, axis=0).take(present, axis=1)
            yield np.array([[row]]), union[present], block[None]


def solve_whole(stack: Stack, extra: Array) -> Array:
    """(H + diag(extra))^-1 target on all candidates."""
    solved = np.empty(extra.shape)
    solved[:] = stack.target
    for rows in _batches(*extra.shape):
        solved[rows] = solve_vectors(_add_diagonal(stack.matrices(rows), extra[rows]), solved[rows])
    return solved


def solve_on_support(stack: Stack, support: Array, extra: Array, target: Array) -> Array:
    """(H + diag(extra))^-1 target on each support, and 0 off it, where `extra` must be 0."""
    solved, target = np.zeros(support.shape), target * support
    for rows, columns, matrices in _blocks(stack, support):
        systems = _add_diagonal(matrices, extra[rows, columns])
        solved[rows, columns] = solve_vectors(systems, target[rows, columns])
    return np.where(support, solved, 0.0)


def keeps_orientation(stack: Stack, support: Array, extra: Array) -> Array:
    """Whether det(H + diag(extra)) has the sign of det(H), on each support."""
    same = np.empty(len(support), dtype=bool)
    for rows, columns, matrices in _blocks(stack, support):
        before = np.linalg.slogdet(matrices)[0]
        after = np.linalg.slogdet(_add_diagonal(matrices, extra[rows, columns]))[0]
        same[rows[:, 0]] = before == after
    return same


def shrinkage(stack: Stack, support: Array, ridge: Array) -> Array:
    """trace((H + E)^-1 E) on each support, with E = diag(ridge). Only E's nonzeros are solved."""
    traces = np.empty(len(support))
    for rows, columns, matrices in _blocks(stack, support):
        diagonal = ridge[rows, columns]
        shrunk = np.flatnonzero(diagonal.any(axis=0))
        sides = (np.arange(len(columns))[:, None] == shrunk) * diagonal[:, None, shrunk]
        solved = solve(_add_diagonal(matrices, diagonal), sides)
        traces[rows[:, 0]] = np.einsum("kii->k", solved[:, shrunk])
    return traces
