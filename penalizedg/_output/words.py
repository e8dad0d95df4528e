"""Learned terms, lists and the follow-up, as a sentence would give them."""

from collections.abc import Callable, Iterable, Iterator

from .._data.design import Design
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
        _PIECES[kind.removesuffix("_down")].format(label(parent.name), f"{cut:.12g}")
        for parent, kind, cut in zip(column.parents, column.kinds, column.shown, strict=True)
    ]
    return " times ".join(_POWERS[pieces.count(p)].format(p) for p in dict.fromkeys(pieces))


def learned(columns: list[Column], label: Callable[[str], str]) -> str:
    names = [_in_words(column, label) for column in columns]
    is_new = any(isinstance(column, Shape) for column in columns)
    if is_new and len(names) > _MOST_LEARNED + 1:
        names[_MOST_LEARNED:] = [f"and {len(names) - _MOST_LEARNED} more"]
    return ", ".join(names)


def _leaving(design: Design, label: Callable[[str], str]) -> str:
    """What the model of attendance reads."""
    follow_up, treatment = design.attendance, design.treatment.name
    terms = [term for term in follow_up.predictors if term != "Intercept"]
    if follow_up.dropout is not True:
        return listed(map(label, terms)) if terms else "the visit alone"
    crossed = {term for term in terms if term.startswith(f"{treatment}:")}
    shared = listed(label(term) for term in terms if term not in crossed)
    slopes = "each slope" if len(crossed) > 1 else f"the slope of {label(design.outcome.name)}"
    return f"{shared} at the last visit attended, with {slopes} depending on {label(treatment)}"


def follow_up(design: Design, label: Callable[[str], str]) -> Iterator[str]:
    """How those who left or died were handled."""
    if design.attendance.dropout:
        yield (
            "Visits were weighted for dropout and missed visits, by the inverse of the chance of "
            f"attending, from logistic regressions on {_leaving(design, label)}. This assumes that "
            "attendance is at random given those. The standard errors allow for the estimated "
            "weights."
        )
    if design.attendance.death:
        yield (
            f"Those who died, as recorded in {label(design.attendance.death)!r}, were not taken as "
            "lost, and nobody stands in for them. Each visit's effect is among those who were then "
            "alive."
        )
