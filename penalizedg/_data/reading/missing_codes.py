"""Numbers such as 999 and -9 that stand for a missing value."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..._utils.checks import Array, quoted

# 9, 99, 999.9, 998, 9997, 888, 77 and their negatives, and the -1 to -9 of surveys.
_CODE = re.compile(r"-?(9+[5-9]|9+\.9+|7+|8+|9|6{3,})|-[1-6]")
# A single digit is a common value too, so it counts as a code only in a minority of the rows:
# a visit at month 9 after 0, 1 and 3 has a quarter of them.
_MOST_FOR_A_DIGIT = 0.15


@dataclass(frozen=True)
class Span:
    """A variable's extremes: the rows at each outermost code, and the range of the rest."""

    codes: Counter[float]
    low: float
    high: float

    @property
    def range(self) -> tuple[float, float]:
        return min([self.low, *self.codes]), max([self.high, *self.codes])

    def __or__(self, other: "Span") -> "Span":
        return Span(self.codes + other.codes, min(self.low, other.low), max(self.high, other.high))


def is_code(value: float) -> bool:
    written = f"{value:.2f}".rstrip("0").rstrip(".")
    is_exact = value in (float(written), float(np.float32(min(abs(value), 1e30)) * np.sign(value)))
    return bool(_CODE.fullmatch(written)) and is_exact and abs(value / float(written) - 1) < 1e-7


def span_of(values: Array) -> Span:
    codes: Counter[float] = Counter()
    while len(values):
        ends = float(values.min()), float(values.max())
        if not (outer := [end for end in dict.fromkeys(ends) if is_code(end)]):
            return Span(codes, *ends)
        for code in outer:
            others = values != code
            codes[code], values = len(values) - int(np.count_nonzero(others)), values[others]
    return Span(codes, np.inf, -np.inf)


def _outlying(span: Span, n_rows: int) -> list[float]:
    """From the inside out: a code that is not far from the rest joins the rest."""
    low, high, far = span.low, span.high, []
    for code in sorted(span.codes, key=lambda code: max(span.low - code, code - span.high)):
        count, gap, width = span.codes[code], max(low - code, code - high), high - low
        if abs(code) < 10 and code > -7:
            is_far = gap >= width if code > 0 else low > 0 and gap > max(width / 2, 2)
            is_far &= (count > 1 or width == 1) and count < _MOST_FOR_A_DIGIT * n_rows
            is_far &= code < 0 or 9 in span.codes
        elif code == -7 or 10 < code < 98:
            # Schedules have a day -7 and a week 96, so these need more to count as codes.
            is_far = gap > 2 * width and count < _MOST_FOR_A_DIGIT * n_rows
            is_far |= code < 0 <= low and (-8 in span.codes or -9 in span.codes)
        else:
            # A long tail seldom ends on a code, and hardly ever does so twice.
            is_far = gap > (width if count == 1 else width / 2) or code < 0 <= low
        if is_far and width > 0:
            far.append(code)
        else:
            low, high = min(low, code), max(high, code)
    return far


def far_codes(span: Span, n_rows: int, handled: Collection[float]) -> list[float]:
    """`handled` has the sizes of the numbers that the formula itself compares the variable with."""
    if not span.codes:
        return []
    return [code for code in _outlying(span, n_rows) if abs(code) not in handled]


def codes_in_words(name: str, span: Span, far: list[float]) -> str:
    rest = [span.low, span.high, *(code for code in span.codes if code not in far)]
    shown = quoted(int(code) if code.is_integer() else round(code, 2) for code in sorted(far))
    return (
        f"{name!r} is {shown} in {sum(span.codes[code] for code in far)} row(s), far outside its "
        f"other values ({min(rest):g} to {max(rest):g})"
    )


def doubts_about_codes(
    name: str, span: Span, n_rows: int, handled: Collection[float], use: str = "fitted"
) -> list[str]:
    if not (far := far_codes(span, n_rows, handled)):
        return []
    return [
        f"{codes_in_words(name, span, far)}, and was {use} as it stands. If that is a "
        "missing-value code, set it to NaN."
    ]
