"""The pieces that learned terms are made of: each covariate itself, its steps and its hinges."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from .._data.formula.derived import MIRRORED, PIECES
from .._data.panel import Panel
from .._utils.checks import Array
from . import tuning
from .binned import KINDS, Binned
from .covariates import Covariate


class Piece(NamedTuple):
    """A covariate's number, a kind as in `Shape`, and the cut's place among its ordered values."""

    covariate: int
    kind: str
    cut: int


Pieces = tuple[Piece, ...]  # a learned term: the product of its pieces


def _screened(covariate: Covariate, count: int) -> Array:
    """Up to `count` cuts, evenly spread over the distinct percentiles."""
    if not len(covariate.cuts):
        return covariate.cuts
    cuts = np.unique(covariate.cuts_at(np.arange(1, 100) / 100))
    return cuts[np.unique(np.arange(1, 2 * count, 2) * len(cuts) // (2 * count))]


class Atoms:
    """The `pieces` on offer for a sample of rows, the linear ones first. `binned` ranks them."""

    def __init__(self, covariates: list[Covariate], panel: Panel) -> None:
        self.covariates, self.panel = covariates, panel
        middle = (int(np.count_nonzero(panel.weights)) - 1) // 2
        self.pieces = [Piece(k, "line", middle) for k in range(len(covariates))]
        bending = sum(len(each.cuts) > 0 for each in covariates)
        count = max(2, min(tuning.N_SCREENED, tuning.MOST_CUTS // max(bending, 1)))
        self._screened = [_screened(each, count) for each in covariates]
        for k, cuts in enumerate(self._screened):
            self.pieces += [Piece(k, kind, cut) for kind in KINDS for cut in cuts.tolist()]
        edges = [each.ordered[cuts] for each, cuts in zip(covariates, self._screened, strict=True)]
        self.binned = Binned([each.values for each in covariates], edges, panel.n_rows)
        self.covariate_of = np.array([piece.covariate for piece in self.pieces], dtype=int)
        # Beside its linear term, a hinge that points down repeats the one that points up.
        self.is_distinct = np.array([piece.kind != "hinge_down" for piece in self.pieces], bool)

    def piece(self, piece: Piece) -> Array:
        covariate = self.covariates[piece.covariate]
        return PIECES[piece.kind](covariate.values - covariate.ordered[piece.cut])

    def product(self, term: Pieces) -> Array:
        return reduce(np.multiply, map(self.piece, term)) if term else np.ones(self.panel.n_rows)

    def cuts_near(self, piece: Piece) -> Array:
        """Those that lie between a screened cut's two neighbours."""
        cuts, screened = self.covariates[piece.covariate].cuts, self._screened[piece.covariate]
        place = np.searchsorted(screened, piece.cut)
        low, high = np.concatenate([[-1], screened, [np.inf]])[[place, place + 2]]
        return cuts[(cuts > low) & (cuts < high)]

    def both_ways(self, piece: Piece) -> list[Piece]:
        """The piece on each side of its cut, the side with fewer rows first.

        A covariate of two values may start from either.
        """
        ordered = self.covariates[piece.covariate].ordered
        if piece.kind != "line":
            is_rarer = piece.kind.endswith("down") == (2 * piece.cut < len(ordered))
            return [piece, piece._replace(kind=MIRRORED[piece.kind])][:: 1 if is_rarer else -1]
        if np.any((ordered > ordered[0]) & (ordered < ordered[-1])):
            return [piece]
        return [self.pieces[piece.covariate], piece._replace(cut=len(ordered) - 1)]
