"""Gather what is doubtful about a model's input, and say which rows a failure may come from."""

import difflib
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from .._utils.checks import quoted
from .._utils.partitions import Partitions
from .._utils.warnings import Finding
from .formula.factors import Categories, Factor, bare_column
from .reading import text
from .reading.cleaning import TextError
from .reading.flow import SUBSET, Flow
from .reading.frames import column_names, find_column
from .reading.missing_codes import doubts_about_codes, is_code
from .reading.rows import OFFSETS, Request, Rows
from .slips.numbers import compared_with, how_to_insist, vouched_for
from .survey import Survey
from .treatments import Treatment

_AND = re.compile(r"[+&]| (?:plus|and|with) ")
_PLACEBOS = {"placebo", "pbo", "sham", "vehicle"}  # a control, whatever is given with it
_CONTROL_WORDS = {
    *("control", "controls", "ctrl", "saline", "comparator"),
    *("usual", "standard", "soc", "tau", "waitlist", "reference", "comparison", "conventional"),
    *("untreated", "unexposed", "unvaccinated", "nonuser", "inactive", "off", "false"),
}
_NEGATIONS = {"no", "non", "not", "none", "never", "without"}
_UNKNOWN = {"na", "unknown", "missing", "refused", "don't know", "-"}
# A third value in fewer rows than this is more often a slip than an arm or a dose.
_STRAY_SHARE = 0.05
_MOST_STRAYS = 4  # distinct values; more make a dose with a long tail
_MISSPELT = 0.75  # the likeness of "Drug" and "Durg"
_PROBE = 1000  # rows enough to see that a dose is continuous, which saves counting its values
_CONTINUOUS = 50  # distinct values among them; well above the most arms allowed


def doubts_about_numbers(factors: dict[str, Factor], survey: Survey) -> Iterator[str]:
    """Missing-value codes in variables that are used as numbers, and references by position."""
    vouched = vouched_for(list(factors.values()))
    for name, span in survey.spans.items():
        if name in vouched:
            continue
        readers = [factor for factor in factors.values() if name in factor.variables]
        if any(not isinstance(survey.sample[factor.code], Categories) for factor in readers):
            for doubt in doubts_about_codes(name, span, survey.n_rows, compared_with(readers)):
                yield f"{doubt} If it is a true value, {how_to_insist(name)}."
    for role, span in survey.role_spans.items():
        # As a covariate, it was judged above. An offset of 9 is as usual as any other.
        if role != "offset" and span not in survey.spans.values():
            # Short numbers are ordinary visits and weights, however far from the rest.
            yield from doubts_about_codes(role, span, survey.n_rows, range(99))
    for code, labels in survey.sample.items():
        if isinstance(labels, Categories) and (position := labels.reference_position):
            yield (
                f"{code!r} has no level {position}, so that number was taken as a position, and "
                f"the reference is {labels.contrast.reference!r}. Name one of the levels, "
                f"{quoted(labels.levels)}."
            )


def doubts_about_treatment(
    treatment: Treatment, factors: dict[str, Factor], survey: Survey, rows: Partitions[Rows]
) -> Iterator[str]:
    """Stray values that make a dose or an arm, and a control that is not the reference."""
    factor, labels = factors[treatment.code], survey.sample[treatment.code]
    name = factor.variables[0]
    if treatment.kind == "dose":
        span = survey.spans.get(name)
        may_stray = span is None or not doubts_about_codes(name, span, survey.n_rows, ())
        may_stray &= name not in vouched_for([factors[code] for code in treatment.curve])
    else:
        may_stray = treatment.kind == "arms" and bool(factor.is_column or bare_column(factor.code))
    if may_stray:
        yield from _strays(treatment, sum(rows.gather(_tally, name), Counter()))
    if (
        not isinstance(labels, Categories)
        or getattr(labels.contrast, "reference", None) is not None
    ):
        return
    reference, *treated = treatment.levels
    controls = [level for level in treated if _is_control(level)]
    if controls and "levels" not in treatment.code and not _is_control(reference):
        by_alphabet = list(treatment.levels) == sorted(treatment.levels, key=str)
        yield (
            f"The {'alphabet' if by_alphabet else 'order of the categories'} made {reference!r} "
            f"the reference of {treatment.name!r}, so the effects are those of {controls[0]!r} "
            f"against {reference!r}. To compare with {controls[0]!r}, write "
            f"C({treatment.name}, Treatment({controls[0]!r}))."
        )


def _is_control(level: Any) -> bool:
    """Of "exercise + usual care" and "placebo + aspirin", only the second is a control."""
    parts = [re.findall(r"[^\W_]+", part) for part in _AND.split(text.loosely(level))]
    return any(not _PLACEBOS.isdisjoint(words) for words in parts) or all(
        words and (words[0] in _NEGATIONS or not _CONTROL_WORDS.isdisjoint(words))
        for words in parts
    )


def _tally(rows: Rows, name: str) -> Counter[Any]:
    """The rows at each value, or at enough of them to show that there are many."""
    column = rows.variables[name]
    if len(few := column.iloc[:: max(1, len(column) // _PROBE)].unique()) > _CONTINUOUS:
        return Counter(dict.fromkeys(few.tolist(), 1))
    counts = text.without_bytes(column).value_counts()
    return Counter({value: count for value, count in counts.items() if count})


def _strays(treatment: Treatment, tally: Counter[Any]) -> Iterator[str]:
    ranked = [value for value, _ in tally.most_common()]
    least = _STRAY_SHARE * tally.total()
    strays = ranked[2:]
    if len(strays) > _MOST_STRAYS or sum(tally[value] for value in strays) >= least:
        usual = [text.loosely(value) for value in ranked if tally[value] >= least]
        strays = [
            value
            for value in ranked
            if not isinstance(value, numbers.Real) and _is_slip(value, tally[value] < least, usual)
        ]
        strays += _codes_among(tally, treatment.kind)
    if strays:
        taken = "a dose" if treatment.kind == "dose" else f"{len(ranked)} arms"
        yield (
            f"The treatment {treatment.name!r} is {quoted(sorted(strays, key=str))} in "
            f"{sum(tally[value] for value in strays)} of {tally.total()} rows, and otherwise "
            f"{quoted(v for v in ranked if v not in strays)}, so it was fitted as {taken}. If "
            "that is a stray code or spelling, correct it or set it to NaN."
        )


def _is_slip(label: Any, is_rare: bool, usual: list[str]) -> bool:
    key = text.loosely(label)
    # "Arm A" and "Arm B" are alike too, but differ in a short word of their own.
    alike = difflib.get_close_matches(key, usual, cutoff=_MISSPELT) if is_rare else []
    is_word = key.replace(" ", "").isalpha() and min(map(len, key.split())) > 2
    return key in _UNKNOWN or (is_word and bool(alike) and key not in usual)


def _codes_among(tally: Counter[Any], kind: str) -> list[Any]:
    """Missing-value codes, however common, that lie well outside the other values."""
    numeric = [value for value in tally if isinstance(value, int | float | np.number)]
    rest = [value for value in numeric if not is_code(float(value))]
    if len(rest) < 2 or (kind == "dose" and len(rest) > 2):
        return []
    low, high, rarest = min(rest), max(rest), min(tally[value] for value in rest)
    # A true scale of -1, 0 and 1 seldom has so few rows at one end alone.
    return [
        value
        for value in numeric
        if max(low - value, value - high) > 2 * (high - low)
        or (value < 0 <= low and 2 * tally[value] < rarest)
    ]


@contextmanager
def naming_causes(flow: Flow, findings: Iterable[Finding] = ()) -> Iterator[None]:
    """A fit that fails gives no warnings, so its error names the dropped rows and the doubts."""
    try:
        yield
    except (ValueError, RuntimeError) as error:
        if len(error.args) == 1:
            notes = [_dropped_rows(flow), *(each.message for each in findings)]
            error.args = (" ".join(filter(None, [str(error), *notes])),)
        raise


@contextmanager
def quoting_text(frames: Partitions[pd.DataFrame], request: Request) -> Iterator[None]:
    """Where a row that is not used, such as one of units, made text of numbers: quote that row."""
    try:
        yield
    except TextError as error:
        name = (bare_column(str(error.column)) or [error.column])[0]
        strays = [word for piece in frames.gather(_words, name, request) for word in piece]
        if strays and not any(quoted([word]) in error.examples for word in strays):
            cause = f"{name!r} is text because of {quoted(strays[:3])}, in a row that was left out."
            error.args = (f"{str(error).replace(error.examples, '', 1)} {cause}",)
        raise


def _words(frame: pd.DataFrame, name: Any, request: Request) -> list[Any]:
    """What is neither a number nor blank in the variable, role or column of this name."""
    roles = {role: getattr(request, role) for role in ("time", "weights", *OFFSETS)}
    named = {getattr(source, "name", None) or role: source for role, source in roles.items()}
    sources = {column: column for column in column_names(frame)}
    sources |= {k: v for k, v in (named | request.variables).items() if np.ndim(v)}
    if name not in sources:
        return []
    labels = text.factorize(text.without_bytes(find_column(frame, sources[name], name)))[1]
    words = labels[pd.isna(pd.to_numeric(labels.astype(str), errors="coerce"))]
    return [word for word in words if not text.is_blank(word)]


def _dropped_rows(flow: Flow) -> str:
    causes = [f"{name!r} is missing or blank in {count}" for name, count in flow.most_missing(5)]
    if outside := flow.lost.get(SUBSET, (0, 0))[0]:
        causes.append(f"{outside} are outside subset=")
    if flow.n_after_event:
        causes.append(f"{flow.n_after_event} come after the event")
    if flow.n_unweighted:
        causes.append(f"{flow.n_unweighted} have weights of zero")
    if not causes:  # any other rows were left out by the fit, and not through the caller's data
        return ""
    if flow.n_unknown_past:
        causes.append(f"{flow.n_unknown_past} have no visit just before")
    total = sum(rows for rows, _ in flow.lost.values())
    return f"Before that, {total} row(s) were dropped: {'; '.join(causes)}." if total else ""
