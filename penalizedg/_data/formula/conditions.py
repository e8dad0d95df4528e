"""Read a condition such as ``cd4 < 350`` as a factor, so it means what it does in a formula."""

import ast
import datetime
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .factors import Factor, column_of, free_names, read_factor
from .syntax import STRING, UnreadableError, has_loose_logic, syntax_tree

# As in pandas' own conditions, NumPy's functions of each value need no prefix.
_OF_EACH_VALUE = {
    name: each
    for name, each in vars(np).items()
    if isinstance(each, np.ufunc) and each.signature is None
}
_NAMES = {**_OF_EACH_VALUE, "Timestamp": pd.Timestamp, "datetime": datetime.datetime}
# Beside those, what a condition may call. Any other function or method might read a later visit.
_ROW_BY_ROW = (
    *("I", "Q", "abs", "round", "int", "float", "where", "select", "clip", "mask", "pi", "inf"),
    *("isin", "between", "eq", "ne", "lt", "le", "gt", "ge", "add", "sub", "mul", "div"),
    *("astype", "map", "apply", "replace", "str", "dt", "cat", "codes", "range", "list", "e"),
)
_SUMMARIES = (
    *("mean", "median", "quantile", "percentile", "std", "var", "min", "max", "sum", "rank"),
    *("center", "standardize", "scale"),
)


class Condition(NamedTuple):
    """`summaries` are the functions in it that read all of a column, such as the median.

    `labels` pairs each column with each value that it is tested for being equal to.
    """

    factor: Factor
    summaries: list[str]
    labels: list[tuple[str, Any]]


def _outside_quotes(code: str, pattern: str, replacement: Any) -> str:
    return re.sub(f"{STRING.pattern}|{pattern}", lambda m: m[1] or replacement(m[0]), code)


def _as_in_formula(text: str) -> str:
    """pandas writes an odd name in backticks, and applies & and | after the comparisons."""
    code = _outside_quotes(text, "`[^`]*`", lambda name: f"Q({name[1:-1]!r})").strip()
    if has_loose_logic(code, syntax_tree(code)):
        return _outside_quotes(code, "[&|]", {"&": " and ", "|": " or "}.get)
    return code


def _functions(tree: ast.expr) -> Iterator[str]:
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(value=ast.Attribute(attr="str" | "dt")):
                pass  # such as .str.lower or .dt.year
            case ast.Subscript(value=ast.Attribute(attr="str")):
                pass
            case ast.Attribute(attr=name) | ast.Call(func=ast.Name(id=name)):
                yield name
            case ast.Subscript():
                yield "[]"


def _labels(tree: ast.expr) -> Iterator[tuple[str, Any]]:
    for node in ast.walk(tree):
        match node:
            case ast.Compare(left, [ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()], [right]):
                sides = [(left, right), (right, left)]
            case ast.Call(ast.Attribute(left, "isin" | "eq" | "ne"), [right]):
                sides = [(left, right)]
            case _:
                continue
        for column, values in sides:
            for value in getattr(values, "elts", [values]):
                if (name := column_of(column)) is not None and isinstance(value, ast.Constant):
                    yield name, value.value


def read_condition(text: str) -> Condition:
    """Every name that is not called is taken to be a column, for the caller to find."""
    try:
        code = _as_in_formula(text)
        tree = syntax_tree(code)
    except UnreadableError as error:
        raise ValueError(
            "It is neither a value of the treatment nor a condition such as 'cd4 < 350'. Test with "
            "== and !=, join with and, or and not, and put a name with spaces in backticks."
        ) from error
    if isinstance(tree, ast.Tuple):
        raise ValueError("It has a comma. Write decimals with a point, and join tests with and.")
    if any(isinstance(node, ast.Is | ast.IsNot) for node in ast.walk(tree)):
        raise ValueError("'is' does not look at each row. Write == or !=.")
    functions = list(_functions(tree))
    for name in functions:
        if name not in (*_NAMES, *_ROW_BY_ROW, *_SUMMARIES):
            raise ValueError(
                f"It uses {name!r}, which is not known to read each row on its own. Compute that "
                "as a column before making the model; add_lags gives earlier values."
            )
    columns = [name for name, is_called in free_names(tree) if not is_called and name != "np"]
    factor = read_factor(code, columns, _NAMES, lambda _: False)
    return Condition(factor, [f for f in functions if f in _SUMMARIES], list(_labels(tree)))
