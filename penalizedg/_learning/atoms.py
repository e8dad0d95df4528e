"""The pieces that learned terms are made of: each covariate itself, its steps and its hinges."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._data.design import Design
from .._data.formula.columns import Column
from .._data.formula.derived import Derived, Shape, piece_values, product_columns
from .._data.formula.factors import bare_column
from .._data.panel import Panel
from .._utils.checks import Array
from . import tuning
from .binned import Binned

_INTERVAL = re.compile(r"[(\[].*,.*[)\]]")  # a level from pandas.cut, which is not text
_ROUNDING = 20  # cuts are rounded to about this fraction of the covariate's spread


class Piece(NamedTuple):
    """A covariate's number, and a kind and a cut as in `Shape`."""

    covariate: int
    kind: str
    cut: float


Term = tuple[Piece, ...]


@dataclass(frozen=True, eq=False)
class Covariate:
    """`text` is how a formula writes the `column`, whose `stored` values these are.

    Its linear piece starts from `origin`, and `cuts` are where it may bend. `between` is the share
    of its variance that lies between subjects.
    """

    column: Column
    text: str
    stored: Array
    origin: float
    cuts: Array
    between: float
    is_candidate: bool


def between_share(panel: Panel, values: Array) -> float:
    """The correlation of two rows of one subject, for `values` with a mean of 0."""
    sizes, total = panel.counted_sizes, values @ values
    across = np.sum(panel.subject_sums(values) ** 2) - total
    return float(np.clip(across / max(sizes @ (sizes - 1), 1) / (total / sizes.sum()), 0, 1))


def _text(design: Design, column: Column) -> str | None:
    """None for a column that no short expression gives, such as one of a spline's."""
    if len(column.parts) != 1 or column.knots or isinstance(column, Derived):
        return None
    ((code, which),) = column.parts
    if code not in design.levels:
        bare = design.factors[code].is_column and bare_column(code) != (
            design.factors[code].variables[0],
            code,
        )
        return None if column.name != code else f"Q({code!r})" if bare else code
    assert isinstance(which, tuple)
    level, name = design.levels[code][int(np.argmax(which))], bare_column(code)
    is_dummy = sorted(which) == [0] * (len(which) - 1) + [1]
    if not (is_dummy and name and isinstance(level, str | int | float)):
        return None
    return f"({name[1]}{'.astype(str)' * bool(_INTERVAL.fullmatch(str(level)))} == {level!r})"


def _origin_and_cuts(column: Column, stored: Array) -> tuple[float, Array]:
    """`stored` is sorted. A covariate of two values starts from the lower, and does not bend."""
    raw = stored * column.unit + column.centre
    if not np.any((stored > stored[0]) & (stored < stored[-1])):
        return float(f"{raw[0]:.12g}") + 0.0, np.empty(0)
    quantiles = raw[np.arange(1, tuning.N_QUANTILES) * len(raw) // tuning.N_QUANTILES]
    spread = (
        quantiles[3 * tuning.N_QUANTILES // 4] - quantiles[tuning.N_QUANTILES // 4]
        or np.ptp(quantiles)
        or np.ptp(raw)
    )
    digits = -int(np.floor(np.log10(spread / _ROUNDING)))
    cuts = np.unique(quantiles.round(digits)) + 0.0
    below = np.searchsorted(stored, (cuts - column.centre) / column.unit, "right")
    is_usable = (np.minimum(below, len(raw) - below) >= tuning.LEAST_ROWS) & (
        np.diff(below, prepend=0) > 0
    )
    middle = quantiles[tuning.N_QUANTILES // 2]
    return (float(middle.round(digits - 1)) if abs(middle) > spread / 2 else 0.0), cuts[is_usable]


def _covariates(design: Design, panel: Panel, places: Array) -> Iterator[Covariate]:
    used, candidates = panel.weights > 0, set(design.names(design.blip))
    for column, stored in ((design.columns[k], panel.columns[k]) for k in places):
        if (text := _text(design, column)) and np.ptp(ordered := np.sort(stored[used])):
            between = between_share(panel, (stored - ordered.mean()) * used)
            yield Covariate(
                column,
                text,
                stored,
                *_origin_and_cuts(column, ordered),
                between,
                column.name in candidates,
            )


class Atoms:
    """The `pieces` on offer for a sample of rows, the linear ones first. `binned` ranks them."""

    def __init__(self, design: Design, panel: Panel, places: Array) -> None:
        self.panel, self.covariates = panel, list(_covariates(design, panel, places))
        self._has_intercept = any(not design.columns[k].parts for k in places)
        self.pieces = [Piece(k, "line", each.origin) for k, each in enumerate(self.covariates)]
        bending = sum(len(each.cuts) > 0 for each in self.covariates)
        count, screened = max(2, min(tuning.N_SCREENED, tuning.MOST_CUTS // max(bending, 1))), []
        for k, each in enumerate(self.covariates):
            picks = np.unique(np.arange(1, 2 * count, 2) * len(each.cuts) // (2 * count))
            cuts = each.cuts[picks[: len(each.cuts)]]
            screened.append((cuts - each.column.centre) / each.column.unit)
            self.pieces += [
                Piece(k, kind, cut) for kind in ("step", "hinge") for cut in cuts.tolist()
            ]
        self.binned = Binned([each.stored for each in self.covariates], screened, panel.n_rows)
        self.covariate_of = np.array([piece.covariate for piece in self.pieces], dtype=int)
        self.stride = -(-tuning.N_QUANTILES // count)

    def piece(self, piece: Piece) -> Array:
        """In the caller's units."""
        covariate = self.covariates[piece.covariate]
        return piece_values(covariate.column, covariate.stored, piece.kind, piece.cut)

    def product(self, term: Term) -> Array:
        return reduce(np.multiply, map(self.piece, term)) if term else np.ones(self.panel.n_rows)

    def cuts_near(self, piece: Piece) -> Array:
        """Those that lie between a screened cut's two neighbours."""
        cuts = self.covariates[piece.covariate].cuts
        place = int(np.searchsorted(cuts, piece.cut))
        return cuts[max(place - self.stride + 1, 0) : place + self.stride]

    def column(self, term: Term) -> Column:
        """The term as a design column, under a name that a formula reads."""
        kinds, cuts = tuple(p.kind for p in term), tuple(p.cut for p in term)
        covariates = [self.covariates[piece.covariate] for piece in term]
        parents = tuple(each.column for each in covariates)
        is_plain = all(each.text == each.column.name for each in covariates) and self._has_intercept
        if is_plain and kinds == ("line", "line") and covariates[0] is not covariates[1]:
            return product_columns([parents[0]], [parents[1]])[0]
        texts = Counter(_written(each.text, p) for each, p in zip(covariates, term, strict=True))
        name = " * ".join(text + f" ** {power}" * (power > 1) for text, power in texts.items())
        name = name[1:-1] if kinds == ("step",) else name
        parts = tuple(part for parent in parents for part in parent.parts)
        unit = 2.0 ** np.frexp(np.std(self.product(term)))[1]
        return Shape(f"I({name})", parts, unit=float(unit), parents=parents, kinds=kinds, cuts=cuts)


def _written(text: str, piece: Piece) -> str:
    number = np.format_float_positional(abs(piece.cut), trim="-")
    if piece.kind == "step":
        return f"({text} > {'-' * (piece.cut < 0)}{number})"
    shifted = f"({text} {'+' if piece.cut < 0 else '-'} {number})" if piece.cut else text
    return f"{shifted}.clip(0)" if piece.kind == "hinge" else shifted
