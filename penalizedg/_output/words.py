"""Learned terms and lists, as a sentence would give them."""

from collections.abc import Callable, Iterable

from .._data.formula.columns import Column
from .._data.formula.derived import Shape

_MOST_LEARNED = 6  # in a sentence; `added_terms` has them all
_POWERS = {1: "{}", 2: "the square of {}", 3: "the cube of {}"}
_PIECES = {"line": "{}", "step": "a step in {} at {}", "hinge": "a bend in {} at {}"}


def listed(names: Iterable[str]) -> str:
    *first, last = dict.fromkeys(names)
    return f"{', '.join(first)} and {last}" if first else last


def _in_words(column: Column, label: Callable[[str], str]) -> str:
    if not isinstance(column, Shape):
        return label(column.term)
    pieces = [
        _PIECES[kind].format(label(parent.name), f"{cut:.12g}")
        for parent, kind, cut in zip(column.parents, column.kinds, column.cuts, strict=True)
    ]
    return " times ".join(_POWERS[pieces.count(p)].format(p) for p in dict.fromkeys(pieces))


def learned(columns: list[Column], label: Callable[[str], str]) -> str:
    names = [_in_words(column, label) for column in columns]
    is_new = any(isinstance(column, Shape) for column in columns)
    if is_new and len(names) > _MOST_LEARNED + 1:
        names[_MOST_LEARNED:] = [f"and {len(names) - _MOST_LEARNED} more"]
    return ", ".join(names)
