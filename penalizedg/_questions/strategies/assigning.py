"""From a caller's strategy to the treatment that it gives each row."""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from ..._data.design import Design
from ..._data.reading.cleaning import is_missing
from ..._data.reading.source import Source
from ..._utils.checks import Array, python_value, quoted
from ..._utils.partitions import Partitions

_QUOTED = re.compile(r"`([^`]*)`")


def _too_late(design: Design) -> dict[str, str]:
    """The columns that are not known when a visit's treatment is chosen, and what each is.

    A strategy may shift the dose that would have been given.
    """
    roles = {"outcome": design.outcome.name}
    if design.treatment.kind != "dose":
        roles["treatment"] = design.treatment.code
    late = {v: role for role, code in roles.items() for v in design.factors[code].variables}
    earlier = design.variables(range(len(design.columns)))
    late = {name: role for name, role in late.items() if name not in earlier}
    if death := design.study.timeline.death:
        late[death] = "death"
    return late


def _refuse_late(name: Any, column: str, role: str) -> ValueError:
    return ValueError(
        f"The strategy {name!r} reads {column!r}, this visit's {role}, but may use only what was "
        "known before the treatment. For the last visit's value, see add_lags."
    )


def condition_columns(name: Any, text: str) -> list[str]:
    try:
        tree = ast.parse(_QUOTED.sub("0", text).strip(), mode="eval")
    except SyntaxError as error:
        raise ValueError(
            f"The strategy {name!r} is {text!r}, which is neither a value of the treatment nor a "
            "condition such as 'cd4 < 350'."
        ) from error
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    names = [n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in called]
    return list(dict.fromkeys([*names, *_QUOTED.findall(text)]))


def _coded(values: Any, design: Design, name: Any) -> Array:
    """The treatment's stored columns. For two arms, true and false mean treated and not."""
    treatment, values = design.treatment, pd.Series(values)
    if treatment.kind == "dose":
        doses = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
        coded = np.full((1, len(values)), np.nan)
        wanted = "a dose is a number at which its terms are defined"
        if values.dtype.kind != "b" and len(values) and np.isfinite(doses).all():
            frame = pd.DataFrame({treatment.name: doses})
            coded = design.encode(frame, np.empty(0, dtype=int), treatment=True)
        is_valid = (
            np.isfinite(coded).all(axis=0) if np.isfinite(doses).all() else np.isfinite(doses)
        )
    else:
        levels, (codes, distinct) = list(treatment.levels), values.factorize()
        is_flag = values.dtype.kind == "b" and len(levels) == 2 and not isinstance(levels[0], bool)
        places = [
            int(v)
            if is_flag
            else levels.index(v)
            if v in levels and (len(levels) == 2 or not isinstance(v, bool))
            else -1
            for v in map(python_value, distinct)
        ]
        arms, wanted = np.array([*places, -1])[codes], f"its levels are {quoted(levels, 20)}"
        coded, is_valid = np.eye(len(levels))[1:, arms], arms >= 0
    if not is_valid.all():
        raise ValueError(
            f"The strategy {name!r} gives {quoted(values[~is_valid].unique(), 3)}, which is "
            f"no valid treatment: for {treatment.name!r}, {wanted}."
        )
    return coded


def _joined(frame: pd.DataFrame, values: pd.Series, column: str) -> pd.DataFrame:
    return frame.assign(**{column: values.array})


def _blank(rows: Array) -> pd.DataFrame:
    return pd.DataFrame(index=range(len(rows)))


def _evaluated(frame: pd.DataFrame, text: str, design: Design, name: Any) -> Array:
    if lacking := [column for column, values in frame.items() if is_missing(values).any()]:
        raise ValueError(
            f"The strategy {name!r} reads {quoted(lacking)}, which has missing values."
        )
    frame = frame.apply(
        lambda c: c.astype(object) if c.dtype == "category" and not c.cat.ordered else c
    )
    try:
        values = frame.eval(text, engine="python", local_dict={}, global_dict={})
    except (TypeError, ValueError, NameError, NotImplementedError) as error:
        raise ValueError(
            f"The strategy {name!r}, {text!r}, cannot be evaluated: {error}"
        ) from error
    return _coded(values if np.ndim(values) else [values] * len(frame), design, name)


def _called(frame: pd.DataFrame, rows: Array, function: Any, design: Design, name: Any) -> Array:
    late = _too_late(design)
    frame = frame.take(rows).drop(columns=list(late), errors="ignore").copy()
    if not len(frame):
        return np.empty((len(design.treatment_columns), 0))
    index = frame.index
    try:
        values = function(frame)
    except (KeyError, AttributeError, NameError) as error:
        for column, role in late.items():
            if repr(column) in str(error):
                raise _refuse_late(name, column, role) from error
        raise
    if (
        isinstance(values, pd.Series)
        and len(values) == len(index)
        and not values.index.equals(index)
    ):
        values = (
            values.reindex(index) if index.is_unique and values.index.isin(index).all() else values
        )
    if np.ndim(values) and np.shape(values) != (len(index),):
        raise ValueError(
            f"The strategy {name!r} must return a treatment for each of the {len(index):,} rows "
            f"that it is given, or one for all; got the shape {np.shape(values)}."
        )
    return _coded(values if np.ndim(values) else [values] * len(index), design, name)


def _for_all(rows: Array, assigned: Array) -> Array:
    return assigned


def is_condition(strategy: Any, design: Design) -> bool:
    return isinstance(strategy, str) and strategy not in design.treatment.levels


def assigned_by(strategy: Any, name: Any, design: Design, source: Source) -> Partitions[Array]:
    """`strategy` is a value of the treatment, a condition or a function."""
    if callable(strategy):
        return source.frames.map(_called, source.rows, strategy, design, name).persist()
    if not is_condition(strategy, design):
        if np.ndim(strategy):
            raise TypeError(
                f"The strategy {name!r} must be a value of the treatment, a condition, a function "
                f"of the frame or None; got a {type(strategy).__name__}."
            )
        return source.rows.map(_for_all, _coded([strategy], design, name))
    frames, late = source.rows.map(_blank), _too_late(design)
    for column in condition_columns(name, strategy):
        if column in late:
            raise _refuse_late(name, column, late[column])
        frames = frames.map(_joined, source.column(column, f"The strategy {name!r}"), column)
    return frames.map(_evaluated, strategy, design, name).persist()
