"""Parse the formulas into terms."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from ..._utils.limits import MAX_COLUMNS, MAX_TERMS

# A term is the codes of the factors that it multiplies; the intercept is ().
Term = tuple[str, ...]

_OWN_INTERCEPT = 'Q("Intercept")'  # the caller's column, whose plain name is the constant's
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


def _expand(node: Any) -> set[frozenset[str]]:
    """The terms of a parsed formula, but for the intercept. patsy would not stop at too many."""
    if node.type == "PYTHON_EXPR":
        return {frozenset([node.token.extra.strip()])}
    if len(node.args) < 2:
        return _expand(node.args[0]) if node.args and node.type != "-" else set()
    left, right = _expand(node.args[0]), _expand(node.args[1])
    match node.type:
        case ":":
            return _crossed(left, right)
        case "*":
            return left | right | _crossed(left, right)
        case "/":
            return left | _crossed({frozenset().union(*left)}, right)
        case "-":
            return left - right
        case "**":
            power, terms = node.args[1].token, left
            is_whole = power is not None and str(power.extra).isdigit()
            for _ in range(min(int(power.extra), len(left)) - 1 if is_whole else 0):
                terms = _crossed(terms, left)
            return terms
    left |= right
    return left


def _crossed(left: set[frozenset[str]], right: set[frozenset[str]]) -> set[frozenset[str]]:
    terms: set[frozenset[str]] = set()
    for term in left:
        terms.update(term | other for other in right)
        if len(terms) > MAX_TERMS:
            raise ValueError(
                f"The model is too large: the formula expands to over {MAX_TERMS:,} terms, where "
                f"the limit is {MAX_COLUMNS:,} columns. * and ** cross terms with each other; list "
                "the candidates with +, as in 'y ~ a * (l1 + l2 + l3)'."
            )
    return terms


def _balanced(node: Any) -> Any:
    """Regroup each sum of plain terms by halves, as patsy copies the whole list at every +."""
    plain, rest = [], node
    while rest.type == "+" and len(rest.args) == 2 and rest.args[1].type == "PYTHON_EXPR":
        rest, last = rest.args
        plain.append(last)

    def summed(terms: list[Any]) -> Any:
        if not (half := len(terms) // 2):
            return terms[0]
        return ParseNode("+", node.token, [summed(terms[:half]), summed(terms[half:])], node.origin)

    if not plain:
        return ParseNode(node.type, node.token, list(map(_balanced, node.args)), node.origin)
    return summed([_balanced(rest), summed(plain[::-1])])


def _parse(formula: str) -> tuple[list[Term], list[Term]]:
    try:
        with _room_to_parse(formula):
            _expand(tree := parse_formula(formula))
            parsed = patsy.ModelDesc.from_formula(_balanced(tree))
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the formula: {error}") from error
    left, right = (
        [tuple(factor.code for factor in term.factors) for term in side]
        for side in (parsed.lhs_termlist, parsed.rhs_termlist)
    )
    return left, as_coded(right)


def as_coded(terms: list[Term]) -> list[Term]:
    return [tuple(_OWN_INTERCEPT if c == "Intercept" else c for c in term) for term in terms]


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
