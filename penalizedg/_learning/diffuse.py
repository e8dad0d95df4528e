"""Confounding that is spread over many curves or products, each too weak to be chosen alone.

Leaving out terms whose z is u in the outcome and v in the treatment biases the effect by about
sum u v / sqrt(rows) standard errors. So a block of terms is tested as one: g = sum v_k term_k is
what it predicts of A - pi, and g is offered to the outcome's regression. If g passes, the block's
terms join the models, but for those that are small in both. That choice is blind to the sign of
u v, and so adds no bias.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._utils.checks import Array
from .._utils.linalg import row_dots
from . import tuning
from .atoms import Atoms, Piece, Pieces
from .forward import Forward


class _Block(NamedTuple):
    """`scores` is shaped (targets, columns of a member, members), in standard errors.

    `combined` adds up the columns, with one target's scores as their coefficients.
    """

    scores: Array
    combined: Callable[[Array], Array]
    terms: Callable[[int], list[Pieces]]


def _curves(atoms: Atoms, targets: Array) -> _Block:
    """Hinges at the quartiles: their difference is a U, and what they leave of x is an S."""
    bending = [k for k, each in enumerate(atoms.covariates) if len(each.cuts)]
    cuts = [atoms.covariates[k].cuts_at(np.array([0.25, 0.75])).tolist() for k in bending]
    columns = np.empty((2, len(bending), atoms.panel.n_rows), np.float32)
    for place, k in enumerate(bending):
        values = atoms.covariates[k].values
        inner = np.clip(values, *atoms.covariates[k].ordered[cuts[place]])
        columns[:, place] = np.abs(values - inner), inner
    linear = atoms.binned.linear[bending]
    for each in columns:
        each -= each.mean(axis=1, keepdims=True)
        each -= (row_dots(each, linear) / atoms.panel.n_rows)[:, None] * linear
        each /= _lengths(row_dots(each, each), atoms)[:, None]

    def terms(place: int) -> list[Pieces]:
        return [(Piece(bending[place], "hinge", cut),) for cut in cuts[place]]

    scores = np.moveaxis(columns @ targets.T, -1, 0)
    return _Block(scores, lambda slopes: np.tensordot(slopes, columns, 2), terms)


def _products(atoms: Atoms, targets: Array) -> _Block:
    linear = atoms.binned.linear
    first, second = np.triu_indices(len(linear), 1)
    squares = linear**2
    lengths = _lengths((squares @ squares.T)[first, second], atoms)
    scores = np.array([((linear * each) @ linear.T)[first, second] / lengths for each in targets])

    def combined(slopes: Array) -> Array:
        matrix = np.zeros((len(linear), len(linear)), np.float32)
        matrix[first, second] = slopes[0] / lengths
        return np.einsum("ki,ki->i", linear, matrix @ linear)

    return _Block(
        scores[:, None], combined, lambda k: [(atoms.pieces[first[k]], atoms.pieces[second[k]])]
    )


def _lengths(squares: Array, atoms: Atoms) -> Array:
    """Infinite for a column of which only rounding is left."""
    return np.where(squares > 1e-6 * atoms.panel.n_rows, np.sqrt(squares), np.inf)


def diffuse_terms(search: Forward, surprise: Array) -> Iterator[Pieces]:
    """`search` is the outcome's, fully grown, and `surprise` is A - pi on its rows."""
    atoms = search.atoms
    targets = np.vstack([search.residuals * search.roots, surprise * atoms.panel.weights])
    targets = (targets / np.sqrt(np.mean(targets**2, axis=1, keepdims=True))).astype(np.float32)
    room = min(tuning.MAX_TERMS, search.n_rows // tuning.ROWS_PER_DIFFUSE_TERM)
    for block in (_curves(atoms, targets), _products(atoms, targets)):
        predictions = (block.combined(slopes) for slopes in block.scores[1:])
        if any(search.needs(each, tuning.DIFFUSE_THRESHOLD) for each in predictions):
            sizes = np.mean(block.scores**2, axis=(0, 1))
            best = np.argsort(-sizes, kind="stable")[: room // block.scores.shape[1]]
            for member in np.sort(best[sizes[best] > tuning.LEAST_DIFFUSE]).tolist():
                yield from block.terms(member)
