"""Judge a categorical factor's levels: are they the categories that the caller meant?"""

import datetime
import numbers
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ..._utils.checks import quoted
from ..reading import text
from ..reading.cleaning import refuse_numeric_text
from .factors import Categories

# Up to this many values may well be meant as categories, such as waves or a rating scale.
_FEW = 12
_DOZENS = 20  # numbered sites or years seldom go beyond this
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?|(19|20)\d\d[-/][01]\d"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([t :]\d\d?:.*)?|\d\d?:\d\d.*"
)
_DATE_TYPES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)


def with_named_reference(code: str, contrast: Any, declared: list[Any], used: list[Any]) -> Any:
    """The contrast with its reference as a level, so that unused levels cannot shift it.

    As in patsy, a whole number that is not a level counts from 0 among the `declared` levels.
    """
    for attribute in ("reference", "omit"):
        if (given := getattr(contrast, attribute, None)) is None:
            continue
        level = given
        if given not in declared and isinstance(given, int):
            level = declared[given] if -len(declared) <= given < len(declared) else given
        if level not in used:
            raise ValueError(
                f"{code!r} takes {level!r} as its reference level, which no row in use has. The "
                f"levels are {quoted(used, 20)}."
            )
        # patsy's contrasts refuse copy.copy(), and the caller's own must stay as it is.
        settings, contrast = vars(contrast), object.__new__(type(contrast))
        vars(contrast).update(settings, **{attribute: level})
    return contrast


def doubts_about_levels(code: str, labels: Categories, is_treatment: bool = False) -> Iterator[str]:
    """Refuse levels that are surely misread, and describe those that may be.

    ``C()`` vouches for nearly anything, and a categorical dtype for less, as file readers give it.
    """
    levels = labels.levels
    text.refuse_stata_missing(code, levels)
    if len(levels) > 2 and not labels.wrapped:
        if not labels.declared:
            yield from _dates(code, levels)
        yield from _labelled_numbers(code, labels)
    if len(levels) > 2 or is_treatment:
        yield from _twins(code, labels, is_treatment)
    stand_ins = [level for level in levels if text.loosely(level) in text.PLACEHOLDERS]
    if stand_ins and (is_treatment or not labels.wrapped):
        yield (
            f"{code!r} has the label {quoted(stand_ins)}, which was fitted as a level. If it "
            "stands for a missing value, set it to NaN; if not, rename it."
        )


def _dates(code: str, levels: list[Any]) -> Iterator[str]:
    dates = [v for v in levels if isinstance(v, _DATE_TYPES) or _DATE.fullmatch(text.loosely(v))]
    if 2 * len(dates) <= len(levels):
        yield from _numbers_as_text(code, levels)
        return
    message = (
        f"{code!r} holds dates or times, such as '{dates[0]}', and each of its {len(levels)} "
        "values makes a level. Convert it to a number of days, or wrap the name in C()."
    )
    if len(levels) > _FEW:
        raise ValueError(message)
    yield message


def _numbers_as_text(code: str, levels: list[Any]) -> Iterator[str]:
    """A few short codes beside a word, such as sites "1", "2" and "closed", may be a factor."""
    labels = [text.loosely(level) for level in levels]
    words = [v for v, key in zip(levels, labels, strict=True) if not re.fullmatch(r"\d\d?", key)]
    is_worded = all(re.fullmatch(r"[^\W\d]{4,}( [^\W\d]+)*", text.loosely(v)) for v in words)
    if not (words and is_worded and 2 * len(words) <= len(levels) <= _FEW):
        refuse_numeric_text(code, levels)
        return
    yield (
        f"{code!r} mixes numbers as text with {quoted(words)}, and each value makes a level. If it "
        "is a number, convert it with pd.to_numeric; if it is a factor, wrap the name in C()."
    )


def _labelled_numbers(code: str, labels: Categories) -> Iterator[str]:
    plain = [level for level in labels.levels if isinstance(level, numbers.Real)]
    words = [level for level in labels.levels if isinstance(level, str)]
    advice = (
        f"each of its {len(labels.levels)} values makes a level. If it is a number, read the file "
        "with convert_categoricals=False; if it is a factor, wrap the name in C()."
    )
    if plain and words:
        message = f"{code!r} mixes numbers with value labels such as {quoted(words[:3])}: {advice}"
        if len(plain) > _FEW:
            raise ValueError(message)
        yield message
    elif words:
        is_word = pd.to_numeric(pd.Series(words), errors="coerce").isna()
        if (~is_word).sum() > max(_FEW, len(words) / 2) and is_word.any():
            shown = quoted(pd.Series(words)[is_word][:3])
            yield f"{code!r} mixes numbers as text with labels such as {shown}: {advice}"
    elif len(plain) > _FEW and (
        any(isinstance(level, float) for level in plain)
        or (labels.as_readers_give and len(plain) > _DOZENS)
    ):
        yield f"{code!r} holds numbers as categories, as a column with value labels does: {advice}"


def _twins(code: str, labels: Categories, is_treatment: bool) -> Iterator[str]:
    spellings: dict[str, Any] = {}
    for level in labels.levels:
        if (twin := spellings.setdefault(text.loosely(level), level)) is level:
            continue
        message = (
            f"{code!r} has labels that differ only in case, spaces or encoding: "
            f"{quoted([twin, level])}. Make them one, or "
        )
        if not labels.declared and len(labels.levels) > 2:
            raise ValueError(message + "use C() if they really differ.")
        if is_treatment or not labels.wrapped or str(twin).split() == str(level).split():
            yield message + "rename one if they really differ."
            return
