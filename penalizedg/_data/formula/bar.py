"""Read what follows a bar, as in ``y ~ a * x | id``."""

import re
from typing import Any

from .syntax import split_sides

_PIECES = re.compile(r""""[^"]*"|'[^']*'|[][(){}]|\|+""")
_WRAPPED = re.compile(r"""Q\(\s*(["'])(?P<quoted>.*)\1\s*\)|C\(\s*(?P<coded>\w+)\s*\)""")


def _bars(text: str) -> list[int]:
    """The places of the single bars. One in brackets or in quotes belongs to a term."""
    depth, places = 0, []
    for found in _PIECES.finditer(text):
        if found[0] in ("(", "[", "{"):
            depth += 1
        elif found[0] in (")", "]", "}"):
            depth -= 1
        elif found[0] == "|" and not depth:
            places.append(found.start())
    return places


def _column(code: str) -> str | None:
    """The name of the one column that the code stands for."""
    if wrapped := _WRAPPED.fullmatch(code):
        return wrapped["quoted"] or wrapped["coded"]
    return code if code.isidentifier() else None


def without_bar(formula: Any, groups: Any) -> tuple[Any, bool]:
    """The formula up to its bar, and whether that gives each subject a level of their own."""
    if not isinstance(formula, str):
        return formula, False
    left, right = split_sides(formula)
    if not left or not (places := _bars(right)):
        return formula, False
    after = right[places[0] + 1 :].strip()
    subjects = groups if isinstance(groups, str) else getattr(groups, "name", None)
    if len(places) > 1 or "~" in after:
        raise ValueError(
            f"Cannot read '| {after}'. A formula takes one bar, and only the subjects' column "
            "after it. There is no part for instruments."
        )
    if subjects is None and (name := _column(after)):
        raise ValueError(
            f"'| {after}' gives each subject a level of their own, so the subjects must go by that "
            f"name: pass groups={name!r}. For a logical or, write I(u | v)."
        )
    if subjects is None or (_column(after) or after) != subjects:
        named = "" if subjects is None else f", here {subjects!r}"
        raise ValueError(
            f"Cannot read '| {after}'. Only the column of groups= may follow the bar{named}, and "
            "it gives each subject a level of their own. Put other fixed effects before the bar, "
            "as in C(site) or C(year). For a logical or, write I(u | v)."
        )
    return f"{left} ~ {right[: places[0]].strip()}", True
