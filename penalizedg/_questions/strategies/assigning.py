"""From a caller's strategy to the treatment that it gives each row."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..._data.design import Design
from ..._data.formula.comparisons import without_categories
from ..._data.formula.conditions import Condition, read_condition
from ..._data.formula.factors import Factor, computed, learn
from ..._data.panel import Panel
from ..._data.reading import text
from ..._data.reading.cleaning import cleaned, is_missing
from ..._data.reading.containers import as_array, is_values, only_column
from ..._data.reading.frames import find_column
from ..._data.reading.source import Source, cleaned_rows
from ..._data.reading.times import is_clear_date
from ..._utils.checks import Array, python_value, quoted
from ..._utils.partitions import Partitions

_SHOWN = 80  # characters of a condition that a message repeats
_WITH_THE_MODEL = "make the model again from a frame that has it"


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
    if periods := design.study.timeline.periods:
        late |= dict.fromkeys(periods.outcomes, "outcome")
    if death := design.study.timeline.death:
        late[death] = "death"
    return late


def _late_message(column: str, role: str) -> str:
    return (
        f"It reads {column!r}, this visit's {role}, but may use only what was known before the "
        "treatment. For the last visit's value, see add_lags."
    )


def _coded(values: Any, design: Design, name: Any) -> Array:
    """The treatment's stored columns. For two arms, true and false mean treated and not."""
    treatment, values = design.treatment, cleaned(pd.Series(values))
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


def _for_rows(values: Any, count: int, design: Design, name: Any) -> Array:
    """What a condition or a function gave for so many rows."""
    values = only_column(values, f"What the strategy {name!r} returns")
    if pd.api.types.is_scalar(values):
        return np.repeat(_coded([values], design, name), count, axis=1)
    if not is_values(values) or np.shape(values) != (count,):
        got = f"the shape {np.shape(values)}" if is_values(values) else type(values).__name__
        raise ValueError(
            f"The strategy {name!r} must return a treatment for each of the {count:,} rows "
            f"that it is given, or one for all; got {got}."
        )
    return _coded(as_array(values), design, name)


def _joined(frame: pd.DataFrame, values: pd.Series, column: str) -> pd.DataFrame:
    return pd.concat([frame, values.rename(column)], axis=1)


def _blank(rows: Array) -> pd.DataFrame:
    return pd.DataFrame(index=range(len(rows)))


def _values_in(frame: pd.DataFrame, column: str, role: str) -> list[Any]:
    """The labels of text, with any unused categories; or else at most three of the numbers."""
    values = find_column(frame, column, role)
    if text.may_hold_text(values):
        return [v for v in map(text.decode, text.factorize(values)[1]) if not text.is_blank(v)]
    return cleaned(values).dropna().unique()[:3].tolist()


def _check_occurs(column: str, wanted: Any, present: list[Any]) -> None:
    """A test that can never be true would turn the strategy into another without a word."""
    if isinstance(wanted, str):
        is_checked = all(isinstance(v, str) for v in present) and not is_clear_date(wanted)
        is_checked &= not text.is_blank(wanted)
    else:  # of numbers, only a flag's two are sure to be codes
        is_checked = len(present) == 2 and all(isinstance(v, Real) and v % 1 == 0 for v in present)
    if is_checked and wanted not in present:
        raise ValueError(
            f"{column!r} is never {wanted!r}; it holds {quoted(present, 20)}. Spell it as the data "
            "do, or take it out of the condition."
        )


def _columns_of(condition: Condition, design: Design, source: Source) -> Partitions[pd.DataFrame]:
    frames, late = source.rows.map(_blank), _too_late(design)
    for column in condition.factor.variables:
        if column in late:
            raise ValueError(_late_message(column, late[column]))
        whole = source.having(column, "It", _WITH_THE_MODEL).persist()
        pieces = whole.gather(_values_in, column, "It")
        present = list(dict.fromkeys(value for piece in pieces for value in piece))
        for wanted in (value for name, value in condition.labels if name == column):
            _check_occurs(column, wanted, present)
        # As in a formula, a blank is a value in a flag of "Y" or nothing.
        is_flag = column in source.flags or len(present) == 1 or (column, "") in condition.labels
        values = whole.map(cleaned_rows, source.rows, column, "It", is_flag)
        frames = frames.map(_joined, values, column)
    return frames


def _evaluated(frame: pd.DataFrame, factor: Factor) -> Any:
    if lacking := [column for column, values in frame.items() if is_missing(values).any()]:
        raise ValueError(
            f"It reads {quoted(lacking)}, which has missing values. Fill them in before making "
            "the model, as with each subject's last value."
        )
    variables = {column: without_categories(values) for column, values in frame.items()}
    return computed(learn(factor, lambda _: [variables]), variables) if len(frame) else []


def _of_condition(values: Any, rows: Array, design: Design, name: Any) -> Array:
    return _for_rows(values, len(rows), design, name)


def _nothing(piece: Any) -> None:
    """A pass that only waits for the pieces, so that an error on a worker is raised here."""


def _by_condition(written: str, name: Any, design: Design, source: Source) -> Partitions[Array]:
    try:
        condition = read_condition(written)
        if condition.summaries and source.frames.lazy:
            raise ValueError(
                f"With a Dask DataFrame, {condition.summaries[0]}() would see one partition at a "
                "time. Compute its value first, and write that in the condition."
            )
        values = _columns_of(condition, design, source).map(_evaluated, condition.factor).persist()
        values.gather(_nothing)
    except ValueError as error:
        shown = written if len(written) <= _SHOWN else f"{written[:_SHOWN]}..."
        message = f"The strategy {name!r}, {shown!r}, cannot be followed. {error}"
        if any(isinstance(level, str) for level in design.treatment.levels):
            message += f" The treatment's values are {quoted(design.treatment.levels, 20)}."
        raise ValueError(message) from error
    return values.map(_of_condition, source.rows, design, name).persist()


def _returned(frame: pd.DataFrame, function: Any, design: Design, name: Any, lazy: bool) -> Array:
    try:
        values = function(frame.copy())
    except (KeyError, AttributeError, NameError) as error:
        failed = f"The strategy {name!r} failed with {error!r}."
        for column, role in _too_late(design).items():
            if repr(column) in str(error):
                raise ValueError(f"{failed} {_late_message(column, role)}") from error
        if isinstance(error, NameError):
            raise
        advice = f"For another column, {_WITH_THE_MODEL}."
        if lazy:
            advice = "With Dask those are only the model's, but a condition can read any column."
        names = [each for each in frame.columns if not str(each).startswith("_penalizedg")]
        raise ValueError(
            f"{failed} It is given a pandas frame with the columns {quoted(names, 20)}. {advice}"
        ) from error
    if isinstance(values, pd.Series) and _goes_by_label(values, frame, function):
        values = values.reindex(frame.index)
    return _for_rows(values, len(frame), design, name)


def _goes_by_label(values: pd.Series, frame: pd.DataFrame, function: Any) -> bool:
    """A merge numbers its rows anew, and those numbers may pass for the frame's own labels."""
    index = frame.index
    if values.index.equals(index) or not (index.is_unique and values.index.is_unique):
        return False
    if not index.isin(values.index).all():
        return False
    is_numbered = values.index.equals(pd.RangeIndex(len(frame)))
    return not is_numbered or values.equals(function(frame.iloc[::-1].copy()))


def _called(
    frame: pd.DataFrame,
    rows: Array,
    panel: Panel,
    function: Any,
    design: Design,
    name: Any,
    lazy: bool,
) -> Array:
    frame = frame.take(rows).drop(columns=list(_too_late(design)), errors="ignore")
    if not len(frame):
        return np.empty((len(design.treatment_columns), 0))
    assigned = _returned(frame, function, design, name, lazy)
    if lazy and (middle := panel.starts[(len(panel.starts) - 1) // 2]):
        halves = (frame.iloc[:middle], frame.iloc[middle:])
        apart = np.hstack([_returned(half, function, design, name, lazy) for half in halves])
        if not np.allclose(assigned, apart):
            raise ValueError(
                f"The strategy {name!r} treats a subject differently according to who else is in "
                "the frame, and with Dask it sees one partition at a time. Compute any mean or "
                "quantile first, and write its value in the function."
            )
    return assigned


def _for_all(rows: Array, assigned: Array) -> Array:
    return assigned


def is_condition(strategy: Any, design: Design) -> bool:
    return isinstance(strategy, str) and strategy not in design.treatment.levels


def assigned_by(
    strategy: Any, name: Any, design: Design, source: Source, panels: Partitions[Panel]
) -> Partitions[Array]:
    """`strategy` is a value of the treatment, a condition or a function."""
    if is_condition(strategy, design):
        return _by_condition(strategy, name, design, source)
    if callable(strategy):
        frames = source.frames
        return frames.map(
            _called, source.rows, panels, strategy, design, name, frames.lazy
        ).persist()
    if not pd.api.types.is_scalar(strategy):
        raise TypeError(
            f"The strategy {name!r} must be a value of the treatment, a condition as text such as "
            f"'cd4 < 350', a function of the frame or None; got a {type(strategy).__name__}."
        )
    return source.rows.map(_for_all, _coded([strategy], design, name))
