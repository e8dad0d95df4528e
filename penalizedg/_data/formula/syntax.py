"""Refuse a formula that would be read otherwise than it was meant, mostly by habit from R."""

import ast
import re
import threading
from collections.abc import Collection
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from ..._utils.limits import MAX_CHARACTERS, MAX_COLUMNS, MAX_DEPTH, MAX_OPERATIONS

# Dask evaluates on several threads, and Python 3.11's ast.parse can fail if two run it at once.
PARSING = threading.RLock()

STRING = re.compile(r"""("[^"]*"|'[^']*')""")
_ABOUT_MISSING = {"fillna", "isna", "isnan", "isnull", "nan_to_num", "notna", "notnull"}
# What R's names are called here.
FROM_R = {
    "factor": "C(x)",
    "as.factor": "C(x)",
    "relevel": 'C(x, Treatment("reference"))',
    "as.numeric": "I(1 * x)",
    "ifelse": "np.where(test, yes, no)",
    "poly": "x + I(x**2)",
    "ns": "cr(x, df=4)",
    "s": "cr(x, df=4)",
    "offset": "the argument offset=",
    "lag": "a column from add_lags",
}


class Misread(ValueError):
    """An expression does not mean what it seems to. The message is complete."""


class UnreadableError(ValueError):
    """An expression is not Python."""


def power_error(code: str) -> ValueError:
    return ValueError(
        f"In {code!r}, ^ is Python's exclusive or; write ** for a power, as in I(x**2), or "
        "(u + v)**2 for all the interactions of two."
    )


def bar_error(code: str) -> ValueError:
    return ValueError(
        f"{code!r} looks like a random effect, which this model does not have: within a term, | is "
        "Python's bitwise or. Name the subjects with groups=, and describe the dependence with "
        "cov_struct=, such as 'exchangeable'. Add sites' effects as C(site). For subjects' fixed "
        "effects, end the formula with a bar and their column, as in 'y ~ a * x | id'."
    )


def check_formula(formula: str, columns: Collection[Any]) -> None:
    """Look at the text, before patsy splits it at characters that may be part of a name."""
    bare = STRING.sub('""', formula)
    if ticked := re.search(r"`([^`]*)`", bare):
        raise ValueError(f'A formula takes no backticks; write {ticked[0]} as Q("{ticked[1]}").')
    if re.search(r"(^|[\s~+*:(/-])\.($|[\s+*:)^/-])", bare):
        raise ValueError(
            "A formula cannot use '.' for all the other columns. List them, or build the "
            "formula with ' + '.join(names)."
        )
    if re.search(r"\)\s*\^\s*\d", bare) or re.search(r"\^\s*-", bare):
        raise power_error(formula)
    if "||" in bare and not re.search(r"\w\([^)]*\|\|", bare):
        raise bar_error(formula)
    if re.search(r"!(?!=)|%\s*in\s*%|&&|\|\|", bare):
        raise ValueError(
            f"Cannot read {formula!r}. R's !, &&, || and %in% are ~, &, | and x.isin([...]) here."
        )
    if (call := re.search(r"\b(as\.\w+)\s*\(", bare)) and call[1] in FROM_R:
        raise ValueError(f"{call[1]}() is R's; write {FROM_R[call[1]]}.")
    # Inside a call, a hyphen subtracts as it should.
    dotted = re.findall(r"(?<![\w.])(?:[^\W\d]|\.[^\W\d])\w*(?:\.\w*)*(?![\w.]|\s*\()", bare)
    hyphenated = re.findall(r"[^\W\d]\w*(?:-\w+)+", _outside_calls(bare))
    for name in (*dotted, *hyphenated):
        if name in columns and not name.isidentifier():
            sign = "dot" if "." in name else "hyphen"
            raise ValueError(
                f'The column {name!r} has a {sign} in its name, so write it as Q("{name}").'
            )
    _refuse_idle_powers(formula)


def split_sides(formula: str) -> tuple[str, str]:
    """What stands before and after the ~. One in brackets or in quotes belongs to a term."""
    depth = 0
    for found in re.finditer(rf"{STRING.pattern}|[][(){{}}~]", formula):
        depth += (found[0] in "([{") - (found[0] in ")]}")
        if found[0] == "~" and not depth:
            return formula[: found.start()].strip(), formula[found.end() :].strip()
    return "", formula.strip()


def _outside_calls(formula: str) -> str:
    kept = []
    are_calls: list[bool] = []
    for piece in re.split(r"(\w\s*\(|[()])", formula):
        if piece.endswith("("):
            are_calls.append(piece != "(")
        elif piece == ")":
            del are_calls[-1:]
        elif not any(are_calls):
            kept.append(piece)
    return " ".join(kept)


def _refuse_idle_powers(formula: str) -> None:
    if "**" not in formula:  # parsing is a tenth of the time to read a wide model
        return
    try:
        nodes = [parse_formula(formula)]
    except patsy.PatsyError:  # reported when the terms are read
        return
    for node in nodes:
        nodes += node.args
        if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
            written = node.origin.relevant_code()
            raise ValueError(
                f"In a formula, {written!r} crosses a term with itself, which changes nothing. "
                f"Write I({written}) for the power."
            )


def constants(code: str) -> list[Any]:
    with PARSING:
        tree = ast.parse(code)
    return [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)]


def _is_too_large(tree: ast.expr) -> bool:
    """A run such as a + b + c is one level deep, however long it is."""
    nodes: list[tuple[ast.AST, int]] = [(tree, 0)]
    for node, depth in nodes:
        for child in ast.iter_child_nodes(node):
            in_run = isinstance(node, ast.BinOp) and isinstance(child, ast.BinOp)
            is_level = isinstance(child, ast.expr) and not (in_run and child is vars(node)["left"])
            nodes.append((child, depth + is_level))
    count = sum(len(node.values) - 1 for node, _ in nodes if isinstance(node, ast.BoolOp))
    count += sum(isinstance(node, ast.operator | ast.cmpop | ast.Call) for node, _ in nodes)
    return count > MAX_OPERATIONS or max(depth for _, depth in nodes) > MAX_DEPTH


def syntax_tree(code: str) -> ast.expr:
    """That of an expression within the limits."""
    too_large = ValueError(
        f"The expression that starts {code[:30]!r} is too large. The limits are "
        f"{MAX_CHARACTERS:,} characters, {MAX_OPERATIONS:,} operations and {MAX_DEPTH} levels of "
        "nesting. Compute it as a column first."
    )
    if len(code) > MAX_CHARACTERS:
        raise too_large
    try:
        tree = ast.parse(code, mode="eval").body
    except (RecursionError, MemoryError):  # the parser's own limits on depth
        raise too_large from None
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise too_large from None
        advice = 'Write a name with spaces or signs as Q("my name").'
        raise UnreadableError(f"Cannot read {code!r} in the formula. {advice}") from error
    if _is_too_large(tree):
        raise too_large
    return tree


def parse_expression(code: str) -> ast.expr:
    """One factor's syntax tree, unless it would run but not do what its author meant."""
    tree = syntax_tree(code)
    if has_loose_logic(code, tree):
        raise ValueError(
            f"In {code!r}, & and | are applied before the comparison, unlike in R. Put "
            "each comparison in parentheses, as in I((x > 0) & (z == 1))."
        )
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(op=ast.BitXor(), right=ast.Constant()):
                raise power_error(code)
            case ast.Lambda() | ast.comprehension():
                raise ValueError(
                    f"{code!r} has a lambda or a comprehension, which patsy cannot evaluate. "
                    "Compute it as a column first."
                )
            case ast.keyword(arg="df", value=ast.Constant(value=int(df))) if df > MAX_COLUMNS:
                raise ValueError(
                    f"The model is too large: {code!r} makes {df:,} columns, where the limit is "
                    f"{MAX_COLUMNS:,}."
                )
            case ast.BinOp(op=ast.BitOr(), left=ast.Constant()):
                raise bar_error(code)
            case ast.Attribute(attr=name) | ast.Call(func=ast.Name(id=name)) if (
                name in _ABOUT_MISSING
            ):
                raise ValueError(
                    f"{code!r} handles missing values, but their rows are left out before the "
                    "formula is evaluated. Compute it as a column first."
                )
    return tree


def has_loose_logic(code: str, tree: ast.expr) -> bool:
    """Whether Python applies some & or | sooner than R and pandas would."""
    operands: list[ast.expr] = []
    for node in ast.walk(tree):
        match node:
            case ast.Compare(first, _, others) | ast.BoolOp(_, [first, *others]):
                operands += [first, *others]
            case ast.UnaryOp(ast.Not(), operand):
                operands.append(operand)
    return any(_is_loose(code, each) for each in operands)


def _is_loose(code: str, node: ast.expr) -> bool:
    """Whether `node` is an & or an | without parentheses of its own."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)):
        return False
    lines = code.encode().splitlines()  # the offsets count bytes
    first, last = node.lineno - 1, (node.end_lineno or 1) - 1
    before = b"".join([*lines[:first], lines[first][: node.col_offset]]).rstrip()
    after = b"".join([lines[last][node.end_col_offset :], *lines[last + 1 :]]).lstrip()
    return not (before.endswith(b"(") and after.startswith(b")"))
