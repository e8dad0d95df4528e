"""Readable names for variables and terms."""

import re
from collections.abc import Mapping

from .._data.treatments import Treatment

_COLON = re.compile(r":(?![^\[(]*[\])])")  # not inside brackets
_LEVEL = re.compile(r"(.+?)\[(?:T\.)?(.*)\]")
_NAME = re.compile(r"""Q\((["'])(.*?)\1\)|(?<![\w.'"])[^\W\d]\w*(?![\w(.'"])""")
_SPLINE = re.compile(r"cr\((.*), df=5\)")
_TAIL = re.compile(
    r"I\(\((?:(.*) - \1\.quantile\(0\.9\)|(.*)\.quantile\(0\.1\) - \2)\)\.clip\(0\) \*\* 3\)"
)
_WRAPPERS = {"C": "{}", "I": "{}", "center": "{} (centred)", "standardize": "{} (per SD)"}
_WRAPPERS["scale"] = _WRAPPERS["standardize"]


class Labels:
    """Call it with any printed name. One that holds no labelled variable comes back as it was."""

    def __init__(self, labels: Mapping[str, str] | None = None) -> None:
        if labels is not None and not hasattr(labels, "items"):
            raise TypeError(f"labels must be a dict from names to their labels; got {labels!r}.")
        self._labels = {} if labels is None else {str(k): str(v) for k, v in labels.items()}

    def __call__(self, term: object) -> str:
        term = str(term)
        if term in self._labels or not self._labels:
            return self._labels.get(term, term)
        parts = _COLON.split(term)
        renamed = [self._part(part) for part in parts]
        return term if renamed == parts else " \N{MULTIPLICATION SIGN} ".join(renamed)

    def _part(self, part: str) -> str:
        if part not in self._labels and (level := _LEVEL.fullmatch(part)):
            factor = self._factor(level[1])
            return part if factor == level[1] else f"{factor}: {level[2]}"
        return self._factor(part)

    def _factor(self, code: str) -> str:
        if code in self._labels:
            return self._labels[code]
        if self._variables(code) == code:
            return code
        if _SPLINE.fullmatch(code) or _TAIL.fullmatch(code):
            return self.in_words(code)
        call = re.fullmatch(r"(\w+)\((.*)\)", code)
        if call and call[1] in _WRAPPERS:
            inner = re.sub(r", *(?:levels|Treatment|Sum|ddof)\b.*", "", call[2])
            return _WRAPPERS[call[1]].format(self._factor(inner))
        return self._variables(re.sub(r"\bnp\.", "", code).replace(" ** ", "^"))

    def in_words(self, term: str) -> str:
        """A term that the adaptive fit added, as a sentence would name it."""
        if found := _SPLINE.fullmatch(term):
            return f"a spline of {self(found[1])}"
        if found := _TAIL.fullmatch(term):
            return f"the {'upper' if found[1] else 'lower'} tail of {self(found[1] or found[2])}"
        return self(term)

    def _variables(self, code: str) -> str:
        return _NAME.sub(lambda found: self._labels.get(found[2] or found[0], found[0]), code)

    def arms(self, treatment: Treatment) -> list[str]:
        """The treatment's levels as groups of rows. Those of a 0/1 "union" are named after it."""
        name = self(treatment.name)
        if list(treatment.levels) in ([0, 1], [1, 0]):
            without = f"{name}: no" if " " in name else f"no {name}"
            return [name if level else without for level in treatment.levels]
        return [self._labels.get(level, f"{name}: {level}") for level in treatment.labels]

    def contrasts(self, treatment: Treatment, columns: list[str]) -> list[str]:
        """What each of the treatment's `columns` compares."""
        if treatment.kind == "dose":
            return [f"{self(column)}: per unit" for column in columns]
        base, *others = (self._labels.get(level, level) for level in treatment.labels)
        return [f"{self(treatment.name)}: {other} vs {base}" for other in others]
