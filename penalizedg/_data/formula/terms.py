"""Parse the formulas into terms."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import patsy

# A term is the codes of the factors that it multiplies; the intercept is ().
Term = tuple[str, ...]

_SHALLOW = 100  # operators; the default limit on recursion has room for these
_RECURSION_LOCK = threading.Lock()


@dataclass(frozen=True)
class Formulas:
    """The terms as written. `propensity` is None to reuse the treatment-free terms."""

    outcome: str
    terms: list[Term]
    propensity: list[Term] | None = None
    propensity_target: str | None = None

    @property
    def codes(self) -> list[str]:
        terms = [(self.outcome,), *self.terms, *(self.propensity or [])]
        return list(dict.fromkeys(code for term in terms for code in term))


@contextmanager
def _room_to_parse(formula: str) -> Iterator[None]:
    """patsy takes two frames of the stack for each operator, and would stop at 500 terms."""
    if (count := sum(map(formula.count, "+-*/:"))) < _SHALLOW:
        yield
        return
    with _RECURSION_LOCK:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(limit + 2 * count)
        try:
            yield
        finally:
            sys.setrecursionlimit(limit)


def _parse(formula: str) -> tuple[list[Term], list[Term]]:
    try:
        with _room_to_parse(formula):
            parsed = patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the formula: {error}") from error
    left, right = (
        [tuple(factor.code for factor in term.factors) for term in side]
        for side in (parsed.lhs_termlist, parsed.rhs_termlist)
    )
    return left, right


def parse_formulas(formula: str, propensity: str | None) -> Formulas:
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string; got {type(formula).__name__}.")
    left, right = _parse(formula)
    if len(left) != 1 or len(left[0]) != 1:
        raise ValueError("The formula needs one outcome on the left, as in 'y ~ a * (l1 + l2)'.")
    if propensity is None:
        return Formulas(left[0][0], right)
    if not isinstance(propensity, str):
        raise TypeError(
            "propensity must be a formula such as 'l1 + l2'. Known probabilities go in "
            "propensity_scores=, and a classifier in propensity_model=."
        )
    target, terms = _parse(propensity)
    if not terms:
        raise ValueError("The propensity formula has no terms; '1' is the null model.")
    return Formulas(left[0][0], right, terms, " + ".join(map(":".join, target)) or None)
