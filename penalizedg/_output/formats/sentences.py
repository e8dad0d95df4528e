"""An effect with its interval, as part of a sentence."""

from typing import Any

import numpy as np


def rounded(row: Any) -> list[str]:
    """The effect and its limits, to two figures of the interval's half width."""
    values, width = (row.effect, row.lower, row.upper), (row.upper - row.lower) / 2
    if not 1e-6 < width < 1e6:
        return [f"{value:.3g}" for value in values]
    digits = 1 - int(np.floor(np.log10(width)))
    return [f"{round(value, digits) + 0.0:,.{max(digits, 0)}f}" for value in values]


def changed(contrast: str, outcome: str, row: Any, alpha: float, is_ratio: bool) -> str:
    """`contrast` is as in "drug: 1 vs 0"."""
    # A line may break after a hyphen, and the sign would be lost.
    effect, lower, upper = (text.replace("-", "\N{MINUS SIGN}") for text in rounded(row))
    interval = f"{100 * (1 - alpha):g}% interval {lower} to {upper}"
    doubt = f", which includes {int(is_ratio)}" if row.pvalue >= alpha else ""
    subject, _, compared = contrast.rpartition(": ")
    change = f"{'multiplied' if is_ratio else 'changed'} {outcome} by {effect}"
    return f"{subject} ({compared}) {change} ({interval}{doubt})"
