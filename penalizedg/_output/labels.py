"""Readable names for variables, terms and the treatment's levels."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import pandas as pd

from .._data.design import Design
from .._data.formula.factors import bare_column
from .._data.treatments import Treatment
from .._utils.checks import level_label

_TIMES = " \N{MULTIPLICATION SIGN} "
_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
# A name or an attribute, or an operator that a formula allows outside I(), with any constant.
_PIECE = re.compile(
    rf"\.?[^\W\d]\w*| (?:[<>]=?|[=!]=|%|//|[&|]) (?:-?[\d.]+(?:e-?\d+)?|{_STRING})?"
)
_BRACKET = re.compile(rf"{_STRING}|[()]")
# What follows a factor: its level, which may hold any text, or the square that balance() names.
_AFTER = re.compile(r"(?:\[(?:T\.)?(.*?)\])?(\^2)?(?::(?=[^\W\d])|\Z)", re.DOTALL)
# A variable, or what only looks like one: text, a function, an attribute or a keyword.
_TOKEN = re.compile(
    rf"Q\((?P<quoted>{_STRING})\)|{_STRING}|(?<![\w.])np\.| \*\* "
    r"|(?<![\w.])(?P<name>[^\W\d]\w*)(?![\w(]|=[^=])"
)
_SPLINE = re.compile(r"cr\((.*), df=5\)")
_TAIL = re.compile(
    r"I\(\((?:(.*) - \1\.quantile\(0\.9\)|(.*)\.quantile\(0\.1\) - \2)\)\.clip\(0\) \*\* 3\)"
)
_WRAPPERS = {"C": "{}", "I": "{}", "center": "{} (centred)", "standardize": "{} (per SD)"}
_WRAPPERS |= {"scale": _WRAPPERS["standardize"], "curve": "{} (curve)"}


class _Part(NamedTuple):
    """One factor of a term."""

    code: str
    level: str | None
    power: str
    written: str


def _call_end(text: str, start: int) -> int | None:
    """The place after the parenthesis that closes the one at `start`."""
    depth = 0
    for found in _BRACKET.finditer(text, start):
        depth += (found[0] == "(") - (found[0] == ")")
        if not depth:
            return found.end()
    return None


def _parts(term: str, names: Sequence[str] = ()) -> list[_Part]:
    """A term's factors. Other text, such as "low dose" or "Drug: 1", has none.

    Each of the `names` is one factor, whatever it holds, as an array's column may be.
    """
    parts, start = [], 0
    while start < len(term):
        ends = (start + len(name) for name in names if term.startswith(name, start))
        end: int | None = max((k for k in ends if _AFTER.match(term, k)), default=start)
        while end is not None and (name := _PIECE.match(term, end)):
            end = _call_end(term, name.end()) if term.startswith("(", name.end()) else name.end()
        if end is None or end == start or not (after := _AFTER.match(term, end)):
            return []
        written = term[start : after.end()].removesuffix(":")
        parts.append(_Part(term[start:end], after[1], after[2] or "", written))
        start = after.end()
    return parts


def _outermost(code: str) -> str:
    """The code without what its parentheses hold."""
    while code != (shorter := re.sub(rf"{_STRING}|\([^()]*\)", "", code)):
        code = shorter
    return code


def plain(value: Any) -> str:
    """A level or a name as its owner would write it: 2018, not 2018.0."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return level_label(value) if isinstance(value, float) else str(value)


class Labels:
    """Call it with any printed name. One that holds no labelled variable comes back as it was.

    With the `design` it can tell the treatment's levels from other levels and from variables.
    """

    def __init__(
        self, labels: Mapping[Any, str] | None = None, design: Design | None = None
    ) -> None:
        if labels is not None and not hasattr(labels, "items"):
            raise TypeError(f"labels must be a dict from names to their labels; got {labels!r}.")
        self._labels = {} if labels is None else {str(k): str(v) for k, v in labels.items()}
        self._levels = {} if labels is None else {level_label(k): str(v) for k, v in labels.items()}
        self._treatment: tuple[str, ...] = ()
        if design is not None:
            self._treatment = design.treatment.code, design.treatment.name
            for name in (name for factor in design.factors.values() for name in factor.variables):
                self._levels.pop(name, None)

    def of(self, design: Design) -> Self:
        return type(self)({**self._levels, **self._labels}, design)

    def in_prose(self, design: Design) -> Self:
        """With each factor such as ``C(week)`` under the name of its variable."""
        bare = {code: column[0] for code in design.factors if (column := bare_column(code))}
        names = {code: self(name) for code, name in bare.items() if code != name}
        return type(self)({**names, **self._levels, **self._labels}, design)

    def __call__(self, term: object) -> str:
        term = str(term)
        if term in self._labels or not self._labels:
            return self._labels.get(term, term)
        parts = _parts(term, [name for name in self._labels if len(_parts(name)) != 1])
        renamed = [self._part(part, len(parts) > 1) for part in parts]
        return term if renamed == [part.written for part in parts] else _TIMES.join(renamed)

    def level(self, value: object) -> str:
        """A level is the caller's own text: it is replaced whole, or not at all."""
        text = value if isinstance(value, str) else level_label(value)
        return self._levels.get(text, text)

    def prefix(self, text: str) -> str:
        """Text such as "age: over 60", of which only the name before the colon is labelled."""
        names = [name for name in self._labels if text.startswith(f"{name}: ")]
        name = max(names, key=len, default=None)
        return text if name is None else self._labels[name] + text[len(name) :]

    def _part(self, part: _Part, in_product: bool) -> str:
        if (whole := part.written.removesuffix(part.power)) in self._labels:
            return self._labels[whole] + part.power
        factor, level = self._factor(part.code), part.level
        if level is not None and part.code in self._treatment:
            level = self.level(level)
        if (factor, level) == (part.code, part.level):
            return part.written
        if part.code.startswith("curve(") and level is not None and level.isdigit():
            factor, level = f"{factor}, part {int(level) + 1}", None
        is_wrapped = part.code.startswith("I(") and not _TAIL.fullmatch(part.code)
        outside = _outermost(part.code[2:-1] if is_wrapped else part.code)
        if (is_wrapped or " " in outside) and part.code not in self._labels:
            level = None if level == "True" else level  # a condition says so itself
            if re.search(r"[-+<>=&|]", outside) and (in_product or part.power or level):
                factor = f"({factor})"
        return factor + ("" if level is None else f": {level}") + part.power

    def _factor(self, code: str) -> str:
        if code in self._labels:
            return self._labels[code]
        if not any(_variable(found) in self._labels for found in _TOKEN.finditer(code)):
            return code
        if _SPLINE.fullmatch(code) or _TAIL.fullmatch(code):
            return self.in_words(code)
        function, _, inner = code.partition("(")
        if function in _WRAPPERS and _call_end(code, len(function)) == len(code):
            inner = re.sub(r", *(?:levels|Treatment|Sum|ddof)\b.*", "", inner[:-1])
            return _WRAPPERS[function].format(self._factor(inner))
        return re.sub(rf"{_TOKEN.pattern}| \* ", self._token, code)

    def _token(self, found: re.Match[str]) -> str:
        if (name := _variable(found)) is not None:
            return self._labels.get(name, found[0])
        return {"np.": "", " ** ": "^", " * ": _TIMES}.get(found[0], found[0])

    def in_words(self, term: str) -> str:
        """A term that the adaptive fit added, as a sentence would name it."""
        if found := _SPLINE.fullmatch(term):
            return f"a spline of {self(found[1])}"
        if found := _TAIL.fullmatch(term):
            return f"the {'upper' if found[1] else 'lower'} tail of {self(found[1] or found[2])}"
        return self(term)

    def arms(self, treatment: Treatment) -> list[str]:
        """The treatment's levels as groups of rows. Those of a 0/1 "union" are named after it."""
        name = self(treatment.name)
        names = [f"{name}: {level}" for level in treatment.labels]
        if list(treatment.levels) in ([0, 1], [1, 0]):
            without = f"{name}: no" if " " in name else f"no {name}"
            names = [name if level else without for level in treatment.levels]
        return [self._levels.get(*pair) for pair in zip(treatment.labels, names, strict=True)]

    def subgroups(self, variable: object, levels: list[Any]) -> list[str]:
        """A label for the number 0 or 1 is meant for an arm, so only text is replaced."""
        shown = (self.level(v) if isinstance(v, str) else plain(v) for v in levels)
        return [f"{self(variable)}: {v}" for v in (["no", "yes"] if levels == [0, 1] else shown)]

    def contrasts(self, treatment: Treatment, columns: list[str]) -> list[str]:
        """What each of the treatment's `columns` compares."""
        if treatment.kind == "dose":
            return [f"{self(column)}: per unit" for column in columns]
        base, *others = map(self.level, treatment.labels)
        return [f"{self(treatment.name)}: {other} vs {base}" for other in others]


def _variable(found: re.Match[str]) -> str | None:
    return found["quoted"][1:-1] if found["quoted"] else found["name"]
