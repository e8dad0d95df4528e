"""Whether new rows are coded as those of the fit were. Unknown labels are refused elsewhere."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from .._utils.checks import Array, quoted
from .formula.factors import Factor
from .reading.missing_codes import Span, doubts_about_codes, span_of
from .slips.numbers import compared_with

_SAMPLE = 20  # rows; fewer may be profiles that someone chose to lie far out
_FITTED = 1000  # rows that the fit's range counts for, so that one new row is a small minority


def doubts(
    variables: Mapping[str, pd.Series],
    factors: list[Factor],
    ranges: Mapping[str, tuple[float, float]],
    two_valued: Collection[str],
) -> Iterator[str]:
    """About complete `variables` that the `factors` read. The other arguments are the design's."""
    for name, column in variables.items():
        readers = [factor for factor in factors if name in factor.variables]
        if name not in ranges or column.dtype.kind not in "bif":
            continue
        values, (low, high) = column.to_numpy(float), ranges[name]
        outside = values[(values < low) | (values > high)]
        if not len(outside):
            continue
        if any(f.code in two_valued and (f.is_column or high - low == 1) for f in readers):
            yield (
                f"{name!r} is {_shown(outside)} in {len(outside)} new row(s), but the fit had only "
                f"{low:g} and {high:g}. Code it in the same way, and a missing value as NaN."
            )
        elif found := _codes(name, outside, low, high, readers):
            yield from found
        elif len(values) >= _SAMPLE and _is_far(np.median(values), low, high):
            yield (
                f"{name!r} has the median {np.median(values):g} in the new rows, but ran from "
                f"{low:g} to {high:g} in the fit. Check that it has the same unit and origin."
            )


def _shown(values: Array) -> str:
    return quoted((int(v) if v.is_integer() else v for v in np.unique(values).tolist()), 3)


def _codes(name: str, outside: Array, low: float, high: float, readers: list[Factor]) -> list[str]:
    """The fit's own test for missing-value codes, as if these rows had been among its rows."""
    span = span_of(outside) | Span(Counter(), low, high)
    return doubts_about_codes(name, span, _FITTED + len(outside), compared_with(readers), "used")


def _is_far(value: float, low: float, high: float) -> bool:
    return max(low - value, value - high) > high - low
