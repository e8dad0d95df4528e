"""Give an expression's operators their statistical meaning, which depends on the values.

Booleans add as 0 and 1, integers do not overflow, the bit operators take only truth values, and a
comparison with a label must be able to match.
"""

import ast
import numbers
import operator
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._utils.checks import quoted
from ..reading import text
from ..reading.cleaning import TextError, oddest_first, refuse_numeric_text
from .syntax import bar_error, power_error

CALLED = "_called_"  # marks a function that shares its name with a column
_CHECKED = "_checked_"
_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Pow: "pow",
    ast.USub: "neg",
    ast.BitXor: "xor",
    ast.BitOr: "or_",
    ast.Invert: "invert",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}


class Misread(ValueError):
    """An expression does not mean what it seems to. The message is complete."""


class _Rewriter(ast.NodeTransformer):
    def __init__(self, variables: Collection[str]) -> None:
        self.variables = variables

    def visit(self, node: Any) -> Any:
        self.generic_visit(node)
        match node:
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                name, operands = _OPERATORS.get(type(op)), [left, right]
            case ast.UnaryOp(sign, operand):
                name, operands = _OPERATORS.get(type(sign)), [operand]
            case ast.Call(ast.Attribute(column, "isin"), [labels], []):
                name, operands = "isin", [column, labels]
            case ast.Call(ast.Name(id=function) as called) if function in self.variables:
                called.id = CALLED + function
                return node
            case _:
                return node
        if name is None:
            return node
        return ast.Call(ast.Name(_CHECKED), [ast.Constant(name), *operands], [])


def constants(code: str) -> list[Any]:
    return [node.value for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Constant)]


def checked(code: str, variables: Collection[str]) -> tuple[str, dict[str, Any]]:
    """The expression with its operators as calls, and the function that they call."""
    tree = _Rewriter(variables).visit(ast.parse(code, mode="eval"))
    return ast.unparse(tree), {_CHECKED: partial(_apply, code)}


def _apply(code: str, name: str, *operands: Any) -> Any:
    if name == "mul" and any(isinstance(each, numbers.Real) for each in operands):
        for each in operands:  # text times a number would be repeated
            if isinstance(each, pd.Series) and text.may_hold_text(each):
                refuse_numeric_text(str(each.name), each.unique())
    if name in ("add", "sub", "neg"):
        if all(map(_is_boolean, operands)):
            operands = tuple(1 * operand for operand in operands)
    elif name in ("mul", "pow"):
        if _needs_floats(name, *operands):
            operands = (1.0 * operands[0], operands[1])
    elif name in ("eq", "ne", "isin"):
        column, other = operands if isinstance(operands[0], pd.Series) else operands[::-1]
        wanted = other if name == "isin" else [other]
        if isinstance(column, pd.Series) and isinstance(wanted, list | tuple | set):
            _check_comparison(code, column, wanted)
        if name == "isin":
            return operands[0].isin(operands[1])
    elif name == "invert":
        if not _is_boolean(operands[0]):
            raise Misread(
                f"In {code!r}, ~ flips the bits of a number, so that 0 and 1 become -1 and -2. "
                "Write I(x == 0) for 'not x'."
            )
    elif not all(np.ndim(each) and _is_truth(each) for each in operands):
        raise Misread(str(power_error(code) if name == "xor" else bar_error(code)))
    return getattr(operator, name)(*operands)


def _is_boolean(values: Any) -> bool:
    return getattr(getattr(values, "dtype", None), "kind", None) == "b"


def _needs_floats(name: str, left: Any, right: Any) -> bool:
    """NumPy's integers wrap round beyond their range, and have no negative powers."""
    if not all(map(_is_integer, (left, right))) or np.ndim(left) + np.ndim(right) == 0:
        return False
    if name == "pow" and np.any(right < 0):
        return True
    sizes = (np.max(np.abs(np.asarray(each, float)), initial=0) for each in (left, right))
    return bool(getattr(operator, name)(*sizes) >= 2.0**63)


def _is_integer(values: Any) -> bool:
    return isinstance(values, int) or types.is_integer_dtype(getattr(values, "dtype", None))


def _is_truth(values: Any) -> bool:
    array = np.asarray(values)
    return array.dtype.kind in "biuf" and bool(np.all((array == 0) | (array == 1)))


def _check_comparison(code: str, column: pd.Series, wanted: Collection[Any]) -> None:
    texts = [value for value in wanted if isinstance(value, str)]
    if types.is_numeric_dtype(column):
        if texts and len(texts) == len(wanted):
            raise Misread(
                f"{code!r} compares {column.name!r}, which holds numbers, with the text "
                f"{quoted(texts)}. They are never equal; leave out the quotes."
            )
    elif text.may_hold_text(column):
        labels = [label for label in column.unique() if isinstance(label, str)]
        if labels and wanted and all(isinstance(value, numbers.Real) for value in wanted):
            if all(isinstance(label, str) for label in column.unique()):
                examples = f" such as {quoted(oddest_first(labels)[:3])}"
                facts = f"{code!r} compares {column.name!r}, which holds text{examples}, with a"
                raise TextError(f"{facts} number. They are never equal.", column.name, examples)
            texts = [str(value) for value in wanted]
        keys, named = {text.loosely(value) for value in texts}, [*wanted, *constants(code)]
        if near := [v for v in labels if text.loosely(v) in keys and v not in named]:
            raise Misread(
                f"{code!r} does not match the label {quoted(near)} of {column.name!r}, which "
                f"differs from {quoted(wanted)} only in case, spaces or type. Spell them alike."
            )
