"""Design columns as plain recipes, which any rows can be run through."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any, cast

import numpy as np
import patsy
from patsy.builtins import C

from ..._utils.checks import Array
from ..._utils.limits import MAX_COLUMNS
from .factors import Categories, Values
from .terms import Term

_WIDE_TERM = MAX_COLUMNS // 10  # a narrower term is not what takes a model over the limit


@dataclass(frozen=True)
class Column:
    """A product of factors, stored as ``(value - centre) / unit``.

    Each of `parts` is a factor's code with one of its columns or, for a categorical factor,
    a number per level. With `knots`, the product then goes through `spline_basis`.
    """

    name: str
    parts: tuple[tuple[str, int | tuple[float, ...]], ...]
    knots: tuple[float, ...] = ()
    centre: float = 0.0
    unit: float = 1.0

    @property
    def codes(self) -> Term:
        return tuple(code for code, _ in self.parts)

    @property
    def term(self) -> str:
        """The formula's term that this column belongs to."""
        return self.name.rpartition("[")[0] if self.knots else ":".join(self.codes) or self.name

    def raw(self, values: Mapping[str, Values]) -> Any:
        """The column in the caller's units; the intercept is the number 1."""
        result: Any = 1.0
        for position, (code, which) in enumerate(self.parts):
            value = values[code]
            if isinstance(value, Categories):
                part = np.append(which, np.nan)[value.codes]
            else:
                part = value[:, cast(int, which)].astype(float, copy=False)
            result = part * result if position else part
        return spline_basis(result, self.knots) if self.knots else result

    def stored(self, values: Mapping[str, Values]) -> Any:
        return (self.raw(values) - self.centre) / self.unit


def standardized(column: Column, sample: Mapping[str, Values], centred: bool) -> Column:
    """Give a column a rough centre and unit, which only guard the arithmetic.

    A value from the data and a power of two leave whole numbers, and constants, exact.
    """
    if not column.parts:
        return column
    values = np.sort(column.raw(sample))
    centre = float(values[len(values) // 2])
    if not centred:
        if 0 < np.ptp(values) < 1e-3 * abs(centre):
            raise ValueError(
                f"{column.name!r} varies too little for its size to be fitted accurately without "
                "an intercept. Keep the intercept, or subtract a constant from it."
            )
        centre = 0.0
    size = float(np.abs(values - centre).sum()) / len(values) or abs(centre) or 1.0
    return Column(column.name, column.parts, column.knots, centre, 2.0 ** round(math.log2(size)))


def code_terms(models: list[list[Term]], sample: Mapping[str, Values]) -> list[list[Column]]:
    """Expand each model's terms to columns, with patsy's contrasts, names and order."""
    _check_width(models, sample)
    codes = {code for terms in models for term in terms for code in term}
    lookups = {code: patsy.LookupFactor(code) for code in codes}
    examples = {code: _example(code, sample[code]) for code in codes}
    distinct = list(dict.fromkeys(map(tuple, models)))  # often all three models are alike
    termlists = [
        [patsy.Term([lookups[code] for code in term]) for term in model] for model in distinct
    ]
    try:
        infos = patsy.design_matrix_builders(
            termlists, lambda: iter([examples]), patsy.EvalEnvironment([])
        )
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot code the formula's terms: {error}") from error
    recipes = dict(zip(distinct, map(_recipes, infos), strict=True))
    return [list(recipes[tuple(model)]) for model in models]


def _example(code: str, values: Values) -> Any:
    if isinstance(values, Categories):
        if len(values.levels) == 1:
            raise ValueError(
                f"{code!r} is {values.levels[0]!r} in every row used; take it out of the formula."
            )
        return C(values.levels[:1], values.contrast, levels=values.levels)
    return np.zeros((1, values.shape[1]))


def _recipes(info: patsy.DesignInfo) -> list[Column]:
    recipes = []
    for subterm in (subterm for subterms in info.term_codings.values() for subterm in subterms):
        choices: list[list[Any]] = []
        for factor in subterm.factors:
            if factor in subterm.contrast_matrices:
                options: Any = map(tuple, subterm.contrast_matrices[factor].matrix.T.tolist())
            else:
                options = range(info.factor_infos[factor].num_columns)
            choices.append([(factor.name(), option) for option in options])
        # patsy runs through the leftmost factor fastest.
        recipes += [parts[::-1] for parts in product(*reversed(choices))]
    return [Column(name, parts) for name, parts in zip(info.column_names, recipes, strict=True)]


def _widths(terms: Iterable[Term], sample: Mapping[str, Values]) -> Iterator[tuple[int, Term]]:
    """The columns that each term adds: patsy also codes those of its margins that are not there."""
    seen: set[frozenset[str]] = set()
    for term in sorted(terms, key=len):
        values = {code: sample[code] for code in term}
        sizes = {c: len(v.levels) - 1 for c, v in values.items() if isinstance(v, Categories)}
        numbers = math.prod(v.shape[1] for v in values.values() if not isinstance(v, Categories))
        if 2 ** len(sizes) > MAX_COLUMNS:  # too many margins to go through
            yield numbers * math.prod(size + 1 for size in sizes.values()), term
            continue
        subsets = (each for k in range(len(sizes) + 1) for each in combinations(sizes, k))
        margins = {frozenset(term).difference(left_out) for left_out in subsets} - seen
        seen |= margins
        yield numbers * sum(math.prod(sizes.get(c, 1) for c in each) for each in margins), term


def _check_width(models: list[list[Term]], sample: Mapping[str, Values]) -> None:
    distinct = {terms: list(_widths(terms, sample)) for terms in set(map(tuple, models))}
    *outcome_models, propensity = (distinct[tuple(terms)] for terms in models)
    for widths in ([each for model in outcome_models for each in model], propensity):
        if (total := sum(width for width, _ in widths)) <= MAX_COLUMNS:
            continue
        most, widest = max(widths)
        cause = f"It has {len(widths):,} terms; use fewer variables or fewer interactions."
        if most > _WIDE_TERM:
            cause = (
                f"{':'.join(widest)!r} alone makes {most:,}. "
                "Is an identifier being used as a factor? Remove it or group its levels."
            )
        raise ValueError(
            f"The model is too large: {total:,} columns, where the limit is {MAX_COLUMNS:,}. "
            + cause
        )


def spline_basis(values: Array, knots: tuple[float, ...]) -> Array:
    """One curved function of a natural cubic spline.

    `knots` are the lowest knot, this function's own, and the two highest.
    """
    low, high = knots[0], knots[-1]
    unit = (values - low) / (high - low)

    def cubic(knot: float) -> Array:
        at = (knot - low) / (high - low)
        beyond, last = np.maximum(unit - at, 0), np.maximum(unit - 1, 0)
        return (beyond * beyond * beyond - last * last * last) / (1 - at)  # ** 3 is far slower

    return cubic(knots[1]) - cubic(knots[2])


def spline_columns(linear: Column, values: Array, df: int) -> list[Column]:
    """The columns that extend `linear` to a natural spline with knots at quantiles.

    A covariate with no more than ``df + 1`` values, or five, is not taken as continuous.
    """
    if len(np.unique(values)) <= max(df + 1, 5):
        return []
    knots = np.unique(np.quantile(values, np.linspace(0, 1, df + 1))).tolist()
    return [
        replace(linear, name=f"ns({linear.name})[{k + 1}]", knots=(knots[0], knot, *knots[-2:]))
        for k, knot in enumerate(knots[:-2])
    ]
