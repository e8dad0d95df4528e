"""Candidate coefficients by term, in coordinates that no unit, origin or reference level moves."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import special

from .._data.formula.columns import Column
from .._data.formula.derived import Derived
from .._utils.checks import Array
from .._utils.linalg import REDUNDANT, independent_columns, solve

_TAIL = 0.01  # about the level at which one term among several is told from chance


class Terms:
    """`columns` has each coefficient's column, and `members` each term's places among them.

    Term j `contains` term k if it is a curve of it, or a product with it.
    """

    def __init__(self, columns: Sequence[Column]) -> None:
        terms = np.array([column.term for column in columns], dtype=object)
        self.names: list[str] = list(dict.fromkeys(terms))
        self.members = [np.flatnonzero(terms == name) for name in self.names]
        self.firsts = [columns[places[0]] for places in self.members]
        self.contains = np.zeros((len(self.names),) * 2, dtype=bool)
        for row, whole in zip(self.contains, self.firsts, strict=True):
            if isinstance(whole, Derived):
                row[:] = np.isin(self.names, [parent.term for parent in whole.parents])
            elif len(whole.codes) > 1:
                row[:] = [_is_part(part, whole) for part in self.firsts]

    def whitening(self, information: Array) -> tuple[Array, list[slice]]:
        """T such that each term's block of T' I T is the identity, and where those blocks lie.

        A term is first cleared of those that it contains. A direction in which it then has no
        information gets no column of T.
        """
        blocks = []
        for places, parts in zip(self.members, self.contains, strict=True):
            basis = np.zeros((len(information), len(places)))
            basis[places] = np.diag(1 / np.sqrt(np.diag(information)[places] + 1e-300))
            if parts.any():
                within = np.concatenate([self.members[k] for k in np.flatnonzero(parts)])
                within = within[independent_columns(information[np.ix_(within, within)])]
                squares = information[np.ix_(within, within)]
                basis[within] -= solve(squares, information[within] @ basis)
            sizes, directions = np.linalg.eigh(basis.T @ information @ basis)
            informed = sizes > REDUNDANT
            blocks.append(basis @ directions[:, informed] / np.sqrt(sizes[informed]))
        edges = pairwise(np.cumsum([0, *(block.shape[1] for block in blocks)]).tolist())
        return np.hstack([information[:, :0], *blocks]), [slice(*pair) for pair in edges]


def _is_part(part: Column, whole: Column) -> bool:
    return not isinstance(part, Derived) and set(part.codes) < set(whole.codes)


def tail_inflation(
    df: Array | int, denominator: Array | float, rarity: Array | float = 1.0
) -> Array:
    """The factor on a term's variance with which a chi-square has the critical value of its F.

    A term that is one of `rarity` times as many as usual is judged that much further out.
    """
    return (
        df * special.fdtri(df, denominator, 1 - _TAIL / rarity) / special.chdtri(df, _TAIL / rarity)
    )
