"""Give an expression's operators their statistical meaning, which depends on the values.

Booleans add as 0 and 1, integers do not overflow, and logic works row by row and takes only truth
values. Comparisons are in `comparisons`.
"""

import ast
import numbers
import operator
from collections.abc import Collection
from functools import partial, reduce
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..reading import text
from ..reading.cleaning import refuse_numeric_text
from .comparisons import compare, is_among
from .syntax import Misread, bar_error, power_error

CALLED = "_called_"  # marks a function that shares its name with a column
_CHECKED = "_checked_"
_BINARY = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.MatMult: "matmul",
    ast.LShift: "lshift",
    ast.RShift: "rshift",
    ast.BitXor: "xor",
    ast.BitOr: "or_",
    ast.BitAnd: "and_",
}
_UNARY = {ast.USub: "neg", ast.UAdd: "pos", ast.Invert: "invert", ast.Not: "not"}
_ORDERS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_COMPARISONS = {**_ORDERS, ast.In: "in", ast.NotIn: "not in", ast.Is: "is_", ast.IsNot: "is_not"}
_LARGEST_POWER = 1023  # of 2 that a float holds; Python's integers would go on for hours


def _call(name: str, *operands: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(_CHECKED), [ast.Constant(name), *operands], [])


class _Rewriter(ast.NodeTransformer):
    def __init__(self, variables: Collection[str]) -> None:
        self.variables = variables

    def visit(self, node: Any) -> Any:
        if isinstance(node, ast.BinOp):
            return self._run(node)
        self.generic_visit(node)
        match node:
            case ast.UnaryOp(sign, operand):
                return _call(_UNARY[type(sign)], operand)
            case ast.BoolOp(op, values):
                return _call("and" if isinstance(op, ast.And) else "or", *values)
            case ast.Compare(left, ops, others):
                names = (ast.Constant(_COMPARISONS[type(op)]) for op in ops)
                return _call("chain", left, *chain(*zip(names, others, strict=True)))
            case ast.Call(ast.Attribute(column, "isin"), [labels], []):
                return _call("in", column, labels)
            case ast.Call(ast.Attribute(column, "between"), [low, high], []):
                return _call("chain", low, ast.Constant("le"), column, ast.Constant("le"), high)
            case ast.Call(ast.Attribute(column, name), [other], []) if name in _ORDERS.values():
                return _call(name, column, other)
            case ast.Call(ast.Name(id=function) as called) if function in self.variables:
                called.id = CALLED + function
        return node

    def _run(self, node: ast.expr) -> ast.expr:
        """One call for all of a + b - c, as a long sum would nest deeper than Python allows."""
        steps: list[ast.expr] = []
        while isinstance(node, ast.BinOp):
            steps += [self.visit(node.right), ast.Constant(_BINARY[type(node.op)])]
            node = node.left
        return _call("run", self.visit(node), *reversed(steps))


def checked(code: str, variables: Collection[str]) -> tuple[str, dict[str, Any]]:
    """The expression with its operators as calls, and the function that they call."""
    tree = _Rewriter(variables).visit(ast.parse(code, mode="eval"))
    return ast.unparse(tree), {_CHECKED: partial(_apply, code)}


def _apply(code: str, name: str, *operands: Any) -> Any:
    if name == "run":
        result = operands[0]
        for step, operand in zip(operands[1::2], operands[2::2], strict=True):
            result = _apply(code, step, result, operand)
        return result
    if name == "chain":  # as in 0 < x <= 1
        links = zip(operands[1::2], operands[:-1:2], operands[2::2], strict=True)
        tests = [_apply(code, *link) for link in links]
        return tests[0] if len(tests) == 1 else _logic(code, "and", *tests)
    if name in _ORDERS.values():
        return compare(code, name, *operands)
    if name == "in":
        return is_among(code, *operands)
    if name == "not in":
        return _logic(code, "not", is_among(code, *operands))
    if name in ("and", "or", "not"):
        return _logic(code, name, *operands)
    if name in ("and_", "or_", "xor", "invert"):
        return _bits(code, name, *operands)
    return _arithmetic(name, *operands)


def _arithmetic(name: str, *operands: Any) -> Any:
    if name == "mul" and any(isinstance(each, numbers.Real) for each in operands):
        for each in operands:  # text times a number would be repeated
            if isinstance(each, pd.Series) and text.may_hold_text(each):
                refuse_numeric_text(str(each.name), each.unique())
    if name in ("add", "sub", "neg") and all(map(_is_boolean, operands)):
        operands = tuple(1 * operand for operand in operands)
    elif name in ("mul", "pow") and _needs_floats(name, *operands):
        operands = (1.0 * operands[0], operands[1])
    return getattr(operator, name)(*operands)


def _logic(code: str, name: str, *operands: Any) -> Any:
    """The words and, or and not. Between single values they are Python's own."""
    if not any(isinstance(each, pd.Series | np.ndarray) for each in operands):
        if name == "not":
            return not operands[0]
        return reduce(lambda u, v: (u and v) if name == "and" else (u or v), operands)
    if not all(map(_is_truth, operands)):
        raise _not_truth(code, name)
    truths = [each != 0 for each in map(_uncoded, operands)]
    if name == "not":
        return ~truths[0]
    return reduce(operator.and_ if name == "and" else operator.or_, truths)


def _bits(code: str, name: str, *operands: Any) -> Any:
    if name == "invert":
        if not _is_boolean(operands[0]):
            raise Misread(
                f"In {code!r}, ~ flips the bits of a number, so that 0 and 1 become -1 and -2. "
                "Write I(x == 0) for 'not x'."
            )
        return np.logical_not(operands[0])
    if name == "and_" and not all(map(np.ndim, operands)):
        return operator.and_(*operands)  # a mask, as in flags & 4
    if not all(np.ndim(each) and _is_truth(each) for each in operands):
        if name == "and_":
            raise _not_truth(code, "&")
        raise Misread(str(power_error(code) if name == "xor" else bar_error(code)))
    # A missing value makes floats of a flag, and those have no bits.
    flags = (each != 0 if each.dtype.kind == "f" else each for each in map(_uncoded, operands))
    return getattr(operator, name)(*flags)


def _not_truth(code: str, word: str) -> Misread:
    return Misread(
        f"In {code!r}, '{word}' takes only true and false, or 1 and 0. Write each part as a whole "
        "test, as in (x == 1) | (x == 2)."
    )


def _uncoded(values: Any) -> Any:
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return values.astype(values.dtype.categories.dtype)
    return values


def _is_boolean(values: Any) -> bool:
    return isinstance(values, bool) or getattr(getattr(values, "dtype", None), "kind", None) == "b"


def _needs_floats(name: str, left: Any, right: Any) -> bool:
    """NumPy's integers wrap round beyond their range, and have no negative powers."""
    if not all(map(_is_integer, (left, right))):
        return False
    if np.ndim(left) + np.ndim(right) == 0:
        return name == "pow" and right > _LARGEST_POWER
    if name == "pow" and np.any(right < 0):
        return True
    sizes = (np.max(np.abs(np.asarray(each, float)), initial=0) for each in (left, right))
    return bool(getattr(operator, name)(*sizes) >= 2.0**63)


def _is_integer(values: Any) -> bool:
    return isinstance(values, int) or types.is_integer_dtype(getattr(values, "dtype", None))


def _is_truth(values: Any) -> bool:
    array = np.asarray(values)
    return array.dtype.kind in "biuf" and bool(np.all((array == 0) | (array == 1)))
