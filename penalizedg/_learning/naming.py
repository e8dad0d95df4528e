"""A learned term as a design column, in the caller's units, with a name that a formula reads."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.formula.columns import Column
from .._data.formula.derived import MIRRORED, Shape, product_columns
from .atoms import Piece, Pieces
from .covariates import TIED, Covariate

_SHOWN_WITHIN = 0.005  # standard deviations, so that a pasted term fits as the learned one does


class _Raw(NamedTuple):
    """A piece in the caller's units. Its name has `shown` for the `cut`."""

    kind: str
    cut: float
    shown: float


def _roundest(value: float, low: float, high: float) -> float:
    """`value` to the fewest digits that keep it from `low` up to below `high`."""
    first = -int(np.ceil(np.log10(max(abs(low), abs(high))))) - 1
    rounded = (round(value, digits) + 0.0 for digits in range(first, first + 18))
    return next((each for each in rounded if low <= each < high), value)


def _step_cut(covariate: Covariate, place: int) -> float:
    """Any number from the lower neighbour up to the higher divides the rows alike."""
    low, high = sorted([covariate.raw(place), covariate.raw(place + 1)])
    column, stored, slack = covariate.column, covariate.stored, (high - low) / 4
    between = _roundest((low + high) / 2, low + slack, high - slack)
    at_low = _roundest(low, low - TIED * slack, low + slack)
    # The cut takes the data's path to the stored scale, so a value equal to it stays equal.
    above = [
        np.count_nonzero(stored > (c - column.centre) / column.unit) for c in (at_low, between)
    ]
    return min(at_low, between, key=lambda cut: len(repr(cut))) if above[0] == above[1] else between


def _raw(covariate: Covariate, piece: Piece) -> _Raw:
    is_turned = covariate.spread < 0 and piece.kind != "line"
    kind = MIRRORED[piece.kind] if is_turned else piece.kind
    if kind.startswith("step"):
        return _Raw(kind, cut := _step_cut(covariate, piece.cut), cut)
    cut, gaps = covariate.raw(piece.cut), np.abs(covariate.ordered - covariate.ordered[piece.cut])
    spread = abs(covariate.spread) * covariate.column.unit
    reach = min(gaps[gaps > TIED].min() / 2, _SHOWN_WITHIN) * spread
    shown = _roundest(cut, cut - reach, cut + reach)
    return _Raw(kind, shown if abs(shown - cut) < TIED * spread else cut, shown)


def _plain(covariate: Covariate, raw: _Raw) -> _Raw:
    """Where the linear terms make up the difference, a piece points up and has a round origin."""
    if raw.kind != "line":
        return raw._replace(kind=raw.kind.removesuffix("_down"))
    middle, reach = raw.cut, abs(covariate.spread) * covariate.column.unit
    lowest = min(covariate.raw(0), covariate.raw(-1))
    origin = (
        0.0 if abs(lowest) < TIED * reach else _roundest(middle, middle - reach, middle + reach)
    )
    return _Raw("line", origin, origin)


def _written(text: str, raw: _Raw) -> str:
    number = np.format_float_positional(abs(raw.shown), trim="-")
    if raw.kind.startswith("step"):
        sign = "-" if raw.shown < 0 else ""
        return f"({text} {'>' if raw.kind == 'step' else '<='} {sign}{number})"
    shifted = f"({text} {'+' if raw.shown < 0 else '-'} {number})" if raw.shown else text
    return shifted + {"hinge": ".clip(0)", "hinge_down": ".clip(upper=0)", "line": ""}[raw.kind]


def _simplest(covariate: Covariate, piece: Piece) -> Piece:
    """A hinge at the least value is linear."""
    is_linear = piece.kind == "hinge" and covariate.ordered[piece.cut] == covariate.ordered[0]
    return piece._replace(kind="line") if is_linear else piece


def column_of(term: Pieces, every: list[Covariate], has_intercept: bool) -> Column:
    covariates = [every[piece.covariate] for piece in term]
    term = tuple(map(_simplest, covariates, term))
    parents, kinds = tuple(each.column for each in covariates), tuple(p.kind for p in term)
    if kinds == ("line",):  # only the time is not in the model already
        return parents[0]
    pieces = list(map(_raw, covariates, term))
    has_margins = all(each.is_written for each in covariates) or kinds[0].startswith("step")
    if has_intercept and has_margins and (len(term) == 1 or kinds == ("line", "line")):
        is_bare = all(each.text == each.column.name for each in covariates)
        if is_bare and len(set(parents)) == 2:
            return product_columns([parents[0]], [parents[1]])[0]
        pieces = list(map(_plain, covariates, pieces))
    texts = Counter(_written(each.text, p) for each, p in zip(covariates, pieces, strict=True))
    name = " * ".join(f"{text} ** {power}" if power > 1 else text for text, power in texts.items())
    name = name[1:-1] if len(term) == 1 and kinds[0].startswith("step") else name
    parts = tuple(part for parent in parents for part in parent.parts)
    kinds, cuts, shown = zip(*pieces, strict=True)
    shape = Shape(f"I({name})", parts, parents=parents, kinds=kinds, cuts=cuts, shown=shown)
    size = np.std(shape.from_parents(*(each.stored for each in covariates)))
    return replace(shape, unit=float(2.0 ** np.frexp(size)[1]))
