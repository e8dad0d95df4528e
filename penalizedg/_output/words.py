"""Learned terms, lists and the follow-up, as a sentence would give them."""

from collections.abc import Callable, Iterator

from .._data.design import Design
from .._data.formula.columns import Column
from .._data.formula.derived import Shape
from .._study.study import Dropout
from .._utils.checks import listed

_MOST_LEARNED = 6  # in a sentence; `added_terms` has them all
_POWERS = {1: "{}", 2: "the square of {}", 3: "the cube of {}"}
_PIECES = {"line": "{}", "step": "a step in {} at {}", "hinge": "a bend in {} at {}"}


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
    if len(names) > _MOST_LEARNED + 1:
        names[_MOST_LEARNED:] = [f"and {len(names) - _MOST_LEARNED} more"]
    return ", ".join(names)


def left_out(design: Design) -> dict[str, int]:
    """The rows inside any subset that the fit does not use, by the reason."""
    reasons = {
        "for a missing value": design.n_missing,
        "for a weight of zero": design.n_unweighted,
        "after the event": design.flow.n_after_event,
        "for an unknown past": design.flow.n_unknown_past,
        **design.study.identification.left_out(design),
    }
    return {why: count for why, count in reasons.items() if count}


def _leaving(design: Design, dropout: Dropout, label: Callable[[str], str]) -> str:
    """What the model of attendance reads."""
    treatment, terms = design.treatment.name, [t for t in dropout.terms if t != "Intercept"]
    if dropout.is_written:
        return listed(map(label, terms)) if terms else "the visit alone"
    crossed = {term for term in terms if term.startswith(f"{treatment}:")}
    shared = listed(label(term) for term in terms if term not in crossed)
    slopes = "each slope" if len(crossed) > 1 else f"the slope of {label(design.outcome.name)}"
    return f"{shared} at the last visit attended, with {slopes} depending on {label(treatment)}"


def follow_up(design: Design, label: Callable[[str], str]) -> Iterator[str]:
    """How those who left or died were handled."""
    if dropout := design.study.dropout:
        if dropout.reasons:
            yield f"Who left or missed a visit depended on {listed(map(label, dropout.reasons))}."
        yield (
            "Visits were weighted for dropout and missed visits, by the inverse of the chance of "
            f"attending, from logistic regressions on {_leaving(design, dropout, label)}. This "
            "assumes that attendance is at random given those. The standard errors allow for the "
            "estimated weights."
        )
    if death := design.study.timeline.death:
        yield (
            f"Those who died, as recorded in {label(death)!r}, were not taken as "
            "lost, and nobody stands in for them. Each visit's effect is among those who were then "
            "alive."
        )


def the_past(design: Design, label: Callable[[str], str]) -> Iterator[str]:
    """What the fit added of the subjects' earlier visits."""
    if design.study.identification.centres:  # which names its own lags
        return
    if not (terms := [each.name for each in design.past if each.role in ("last", "mean")]):
        return
    shown = listed(
        [
            *map(label, terms[:_MOST_LEARNED]),
            *(["other last values"] if terms[_MOST_LEARNED:] else []),
        ]
    )
    yield (
        f"The fit was also adjusted for the past, as {shown}: last(x) is x at the visit before, "
        "and mean_before(x) its mean over all earlier visits."
    )
    if count := design.flow.n_unknown_past:
        yield (
            "That past predicted both the treatment and the outcome, so the effect is from the "
            f"second visit on: {count:,} visits that had none recorded just before were left out."
        )
