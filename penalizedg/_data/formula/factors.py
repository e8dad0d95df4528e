"""The expressions in a formula, such as ``age`` or ``center(np.log(dose))``, and their values."""

from __future__ import annotations

import ast
import builtins
import copy
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from pandas.api import types

from ..._utils.checks import Array, python_value
from ..reading import text
from ..reading.cleaning import SAS_ZERO, TextError, plain_type, refuse_infinite, refuse_numeric_text
from ..reading.frames import unknown_column
from . import operators
from .syntax import FROM_R, PARSING, Misread, constants, parse_expression

Variables = Mapping[str, pd.Series]


@dataclass(frozen=True, eq=False)
class Factor:
    """One expression, with all that is needed to evaluate it on other rows.

    Attributes
    ----------
    code
        The expression as written.
    variables
        The columns that it reads.
    is_column
        Whether it is one column and nothing more.
    names
        The caller's modules, functions and constants that it reads.
    memory
        What each of its stateful transforms learned from the fitted rows.
    """

    code: str
    variables: tuple[str, ...]
    is_column: bool = False
    names: dict[str, Any] = field(default_factory=dict)
    memory: tuple[dict[str, Any], ...] = ()

    @property
    def constants(self) -> list[Any]:
        """The numbers and the text that are written in it."""
        return [] if self.is_column else constants(self.code)

    def expression(self) -> tuple[str, dict[str, Any]]:
        """The code with operators as `operators` defines them, and the names that it reads."""
        code, helpers = operators.checked(self.code, self.variables)
        functions = {**vars(builtins), **vars(patsy.builtins), **self.names}
        hidden = {operators.CALLED + v: functions[v] for v in self.variables if v in functions}
        return code, {**self.names, **helpers, **hidden}

    def inputs(self, variables: Variables) -> dict[str, pd.Series]:
        """Its variables, with bytes as text unless it is written for bytes."""
        if _expects_bytes(self):
            return {name: variables[name] for name in self.variables}
        return {name: text.without_bytes(variables[name]) for name in self.variables}


@dataclass(frozen=True, eq=False)
class Categories:
    """A categorical factor's values: `codes` index `levels`, and -1 is missing.

    `ordered` says that the caller fixed the order of the levels, and `declared` that the
    caller asked for categories, with a categorical dtype or, if `wrapped`, with ``C()``.
    `as_readers_give` marks the dtype that Stata and SPSS readers give to labelled numbers.
    `reference_position` is a reference that could have been a level, but is a position.
    """

    codes: Array
    levels: list[Any]
    ordered: bool
    declared: bool
    contrast: Any = None
    wrapped: bool = False
    as_readers_give: bool = False
    reference_position: int | None = None

    def __getitem__(self, rows: Any) -> Categories:
        return replace(self, codes=self.codes[rows])

    def __len__(self) -> int:
        return len(self.codes)


# Numeric values are shaped (rows, columns).
Values = Array | Categories


def column_of(node: ast.AST) -> str | None:
    """The column named by ``x`` or ``Q("x")``."""
    match node:
        case ast.Name(id=name) | ast.Call(ast.Name(id="Q"), [ast.Constant(value=str(name))]):
            return name
    return None


def bare_column(code: str) -> tuple[str, str] | None:
    """For ``x``, ``Q("x")`` or either inside ``C()``: the column, and how it is written."""
    if code.isidentifier():
        return code, code
    try:
        node = ast.parse(code, mode="eval").body
    except SyntaxError:
        return None
    match node:
        case ast.Call(ast.Name(id="C"), [first, *_]):
            node = first
    name = column_of(node)
    return None if name is None else (name, ast.get_source_segment(code, node) or name)


def free_names(tree: ast.AST) -> Iterator[tuple[str, bool]]:
    """Each name that an expression reads, from the left, and whether it is called as a function."""
    waiting = [(tree, False)]
    while waiting:
        node, called = waiting.pop()
        if (name := column_of(node)) is not None:
            yield name, called
            continue
        for child in reversed(list(ast.iter_child_nodes(node))):
            waiting.append((child, isinstance(node, ast.Call) and child is node.func))


def _is_indexed(tree: ast.AST, name: str) -> bool:
    """Whether the expression has ``name.x`` or ``name[...]``."""
    parts = (node for node in ast.walk(tree) if isinstance(node, ast.Attribute | ast.Subscript))
    return any(column_of(node.value) == name for node in parts)


def _constant(code: str, name: str, value: Any) -> Any:
    """The caller's value, copied so that later edits do not reach the model."""
    if hasattr(value, "columns"):
        raise ValueError(f"{code!r} reads the frame {name!r}. Name its columns alone, as in data=.")
    is_mutable = isinstance(value, list | dict | np.ndarray | pd.Series)
    return copy.deepcopy(value) if is_mutable else value


def read_factor(
    code: str, columns: Collection[Any], namespace: Any, is_row_data: Callable[[Any], bool]
) -> Factor:
    """Resolve the names in `code`: the data's columns first, then the caller's `namespace`."""
    if code in columns and code.isidentifier():
        return Factor(code, (code,), is_column=True)
    tree = parse_expression(code)
    is_column = column_of(tree) is not None
    nodes = list(ast.walk(tree))
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and type(n.ctx) is ast.Store}
    variables: dict[str, None] = {}
    names: dict[str, Any] = {}
    for name, called in free_names(tree):
        if name in local:
            continue
        if called and hasattr(patsy.builtins, name) and not callable(namespace.get(name)):
            continue  # the caller's own C = 1.0 does not hide patsy's C()
        value = namespace.get(name)
        is_given = is_row_data(value) and not (np.ndim(value) == 2 and _is_indexed(tree, name))
        if not called and (name in columns or is_given):
            variables[name] = None
        elif is_column:
            raise unknown_column(name, columns, "The formula")
        elif name in namespace:
            names[name] = _constant(code, name, namespace[name])
        elif name == "np":
            names[name] = np
        elif not hasattr(patsy.builtins, name) and not hasattr(builtins, name):
            if called:
                hint = f" Did you mean np.{name}?" if hasattr(np, name) else ""
                hint = f" For R's {name}(), write {FROM_R[name]}." if name in FROM_R else hint
                raise ValueError(f"The formula calls {name}(), which is not defined.{hint}")
            raise unknown_column(name, columns, "The formula")
    return Factor(code, tuple(variables), is_column, names)


def _compile(factor: Factor) -> tuple[patsy.EvalFactor, dict[str, Any], int]:
    state: dict[str, Any] = {}
    with PARSING:
        code, names = factor.expression()
        expression = patsy.EvalFactor(code)
        passes = expression.memorize_passes_needed(state, patsy.EvalEnvironment([names]))
    for transform, learned in zip(state["transforms"].values(), factor.memory, strict=False):
        vars(transform).update(learned)
    return expression, state, passes


def learn(factor: Factor, read: Callable[[tuple[str, ...]], Iterable[Variables]]) -> Factor:
    """Let the stateful transforms see every row; `read` yields the named columns in pieces."""
    if factor.is_column:
        return factor
    expression, state, passes = _compile(factor)
    for step in range(passes):
        piece: Variables = {}
        try:
            for piece in read(factor.variables):
                if any(len(column) for column in piece.values()):
                    expression.memorize_chunk(state, step, piece)
            expression.memorize_finish(state, step)
        except (patsy.PatsyError, TypeError, ValueError) as error:
            raise _explain(factor, piece, error) from error
    return replace(factor, memory=tuple(dict(vars(t)) for t in state["transforms"].values()))


def _explain(factor: Factor, variables: Variables, error: Exception) -> ValueError:
    if isinstance(error.__cause__, Misread):
        return ValueError(str(error.__cause__))
    if isinstance(found := error.__cause__, TextError):
        return TextError(str(found), found.column, found.examples)
    for name, column in variables.items():
        if not types.is_numeric_dtype(column):
            refuse_numeric_text(name, column.unique())
    if isinstance(error.__cause__, NotImplementedError) and "knots" in str(error):
        return ValueError(
            f"{factor.code!r} is defined only within the range that it was fitted on. Give it "
            "lower_bound= and upper_bound=, or use cr(), which extrapolates."
        )
    cause = getattr(error, "message", error)
    return ValueError(f"Cannot evaluate {factor.code!r}: {cause}{_hidden_functions(factor)}")


def _hidden_functions(factor: Factor) -> str:
    return "".join(
        f" Your own variable named {name} hides patsy's {name}(); rename it, or pass eval_env=-1."
        for name, value in factor.names.items()
        if getattr(patsy.builtins, name, value) is not value
    )


def computed(factor: Factor, variables: Variables) -> Any:
    """Whatever the expression gives on rows whose `variables` are complete."""
    inputs = factor.inputs(variables)
    if factor.is_column:
        return inputs[factor.variables[0]]
    expression, state, _ = _compile(factor)
    try:
        with np.errstate(all="ignore"):
            return expression.eval(state, inputs)
    except patsy.PatsyError as error:
        raise _explain(factor, inputs, error) from error


def evaluate(factor: Factor, variables: Variables) -> Values:
    """The factor on rows whose `variables` are complete. A transform may still give NaN."""
    values = _classify(factor.code, computed(factor, variables))
    if not factor.variables or len(values) != len(variables[factor.variables[0]]):
        raise ValueError(
            f"{factor.code!r} must give one value for each row of the data."
            + _hidden_functions(factor)
        )
    return values


def _expects_bytes(factor: Factor) -> bool:
    written = [*factor.constants, *factor.names.values()]
    return "decode" in factor.code or any(isinstance(value, bytes) for value in written)


def _classify(code: str, result: Any) -> Values:
    if all(hasattr(result, name) for name in ("data", "contrast", "levels")):  # from C()
        labels = _as_categories(pd.Series(result.data))
        if result.levels is not None:
            labels = recode(code, labels, [_as_level(level) for level in result.levels])
        return replace(labels, declared=True, contrast=result.contrast, wrapped=True)
    if np.ndim(result) == 2:
        values = np.asarray(result, dtype=float)
    else:
        column = result if isinstance(result, pd.Series) else pd.Series(result)
        column = plain_type(column)
        if column.dtype.kind in "mM":
            raise ValueError(f"{code!r} holds dates or durations; convert it to a number of days.")
        if not types.is_numeric_dtype(column):
            return _as_categories(column)
        values = column.to_numpy()[:, None]
    refuse_infinite(code, values)
    return values


def _as_level(value: Any) -> Any:
    # A missing value turns an integer column into floats; the level's name should not change.
    value = python_value(value)
    is_whole = isinstance(value, float) and (value.is_integer() or value == SAS_ZERO)
    return int(value) if is_whole else value


def _as_categories(column: pd.Series) -> Categories:
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    codes, levels = text.factorize(column)
    names = [str(v) if isinstance(v, pd.Interval) else _as_level(v) for v in levels]
    as_read = categorical and (column.cat.ordered or levels.dtype.kind in "fO")
    return Categories(np.asarray(codes), names, categorical, categorical, as_readers_give=as_read)


def as_categories(values: Values) -> Categories:
    return values if isinstance(values, Categories) else _as_categories(pd.Series(values[:, 0]))


def recode(code: str, values: Values, levels: list[Any]) -> Categories:
    """Express `values` in the given `levels`, refusing one that is not among them."""
    labels, place = as_categories(values), {level: k for k, level in enumerate(levels)}
    places = [place.get(level, -1 if text.is_blank(level) else -2) for level in labels.levels]
    codes = np.array([*places, -1])[labels.codes]
    if np.any(codes == -2):
        unseen = labels.levels[labels.codes[np.argmax(codes == -2)]]
        raise ValueError(f"{code!r} has the level {unseen!r}; the model knows only {levels}.")
    return replace(labels, codes=codes, levels=levels, ordered=True)


def undefined_rows(values: Values) -> Array:
    return values.codes < 0 if isinstance(values, Categories) else np.isnan(values).sum(axis=1) > 0


def _agrees(factor: Factor, variables: Variables, values: Values, rows: Array) -> bool:
    """Whether these rows, evaluated on their own, give what they gave among all."""
    few = {name: variables[name].iloc[rows].reset_index(drop=True) for name in factor.variables}
    try:
        alone, together = evaluate(factor, few), values[rows]
        if isinstance(together, Categories):
            alone = recode(factor.code, alone, together.levels).codes
            together = together.codes
        return np.allclose(np.asarray(alone), together, rtol=1e-7, atol=1e-9, equal_nan=True)
    except ValueError:
        return False


def is_rowwise(factor: Factor, variables: Variables, values: Values) -> bool:
    """Whether rows give the same `values` on their own, which ``x - x.mean()`` does not.

    A factor that depends on the order of the rows is refused: by now some have been left out,
    and the rest are not sorted.
    """
    if bare_column(factor.code):
        return True
    everything = np.arange(len(values))
    probes = [everything[:1], everything[-3:], everything[len(values) // 2 :][:20]]
    for name in factor.variables:
        if types.is_numeric_dtype(column := variables[name]):
            probes += [np.array([column.argmin()]), np.array([column.argmax()])]
    if all(_agrees(factor, variables, values, rows) for rows in probes):
        return True
    if not _agrees(factor, variables, values, everything[::-1]):
        raise ValueError(
            f"{factor.code!r} depends on the order of the rows. Compute it as a column first; "
            "add_lags gives earlier values."
        )
    return False
