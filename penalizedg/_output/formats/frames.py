"""Any frame as a table of text."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..labels import Labels, plain
from .tables import Table, measured, number, p_value

# An index of any other name is a variable, as in average_effect(by=), and holds its levels.
_HOLD_TERMS = (None, "term", "contrast", "step", "variable", "modifier", "name", "parameter")
# Only these get a thousands separator: another whole number may be a year or a code.
_COUNTS = (
    "rows",
    "subjects",
    "n_subjects",
    "n_treated",
    "seen",
    "missed",
    "lost",
    "dead",
    "finished",
)
_P_VALUES = ("pvalue", "adjusted_pvalue", "interaction_pvalue")
_ESTIMATES = ("coef", "effect", "mean", "std_err", "lower", "upper", "least", "most")
_COUNTED = ("lag", "visit", "visits")  # their 0 and 1 are no arms
_SHORT = {"std_err": "std err", "pvalue": "p", "interaction_pvalue": "interaction p"}
_SHORT |= {"n_subjects": "subjects", "n_treated": "treated rows"}
_BASELINE_ROW = re.compile(r"(.*)(, (?:mean \(SD\)|n \(%\)|distinct values))", re.DOTALL)
_ARM = re.compile(r"(.+?)\[(?:T\.)?(.*)\]")
_LARGEST_WHOLE = 1e15  # beyond this every float is whole


def _cell(value: Any, label: Labels) -> str:
    if isinstance(value, list | tuple) or np.ndim(value):
        names = [label(item) if isinstance(item, str) else str(item) for item in value]
        return ("; " if any("," in name for name in names) else ", ").join(names)
    if pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float | np.floating):
        return plain(value)
    # Two figures of a small number, without the zeros that a rounded one ends in.
    return re.sub(r"(\.\d{3}\d*?)0+$", r"\1", measured(float(value), abs(float(value)), 3))


def _column(name: Any, values: pd.Series, is_term: bool, label: Labels) -> list[str]:
    """`is_term` says that the name is a row's too, as in a covariance matrix."""
    known = values.dropna().infer_objects()
    text: Any = None
    if known.dtype.kind in "iuf":
        numbers = known.to_numpy(float)
        is_whole = (abs(numbers) < _LARGEST_WHOLE).all() and (numbers == numbers.round()).all()
        is_share = ((numbers >= 0) & (numbers <= 1)).all() and not is_term
        keys = name if isinstance(name, tuple) else (name,)
        if is_share and (set(keys) & {*_P_VALUES} or ("pvalue" in str(name) and not is_whole)):
            text = p_value
        elif is_term and not is_whole:  # covariances differ by orders of magnitude
            text = partial(number, digits=3)
        elif is_whole:  # a missing value makes floats of whole numbers
            text = ("{:,.0f}" if set(keys) & {*_COUNTS} else "{:z.0f}").format
    elif name in ("term", "contrast") and all(isinstance(value, str) for value in known):
        text = label
    return [_cell(v, label) if text is None or pd.isna(v) else text(v) for v in values.array]


def _heading(key: Any, axis: Any, has_arms: bool, label: Labels) -> str:
    """A row's or a column's name, on an axis that is itself named `axis`."""
    text = plain(key)
    if axis not in _HOLD_TERMS:
        return text if axis in _COUNTED else label.level(text)
    if axis == "contrast" and (arm := _ARM.fullmatch(text)) and label.level(arm[2]) != arm[2]:
        return f"{label(arm[1])}: {label.level(arm[2])}"
    if (named := label(text)) != text:
        return named
    if axis == "contrast":
        return " vs ".join(map(label.level, text.split(" vs ")))
    if axis == "step" and text.startswith("missing "):
        return f"missing {label(text.removeprefix('missing '))}"
    if row := _BASELINE_ROW.fullmatch(text):
        return (label.prefix(row[1]) if label(row[1]) == row[1] else label(row[1])) + row[2]
    name, colon, level = text.partition(": ")
    return label.prefix(name + colon + (label.level(level) if has_arms and colon else level))


def _headings(index: pd.Index, label: Labels, treatment: Any = None) -> list[str]:
    """If the `treatment` is known, only its own levels take the labels that are meant for arms."""
    has_arms = "Overall" in map(str, index)  # the heads of a baseline table

    def part(key: Any, axis: Any) -> str:
        if treatment is not None and axis != treatment and not isinstance(key, str):
            return plain(key)
        return _heading(key, axis, has_arms, label)

    def joined(key: Any) -> str:
        keys = key if isinstance(key, tuple) else (key,)
        axes = index.names if index.nlevels > 1 else [index.name] * len(keys)
        return ", ".join(map(part, keys, axes))

    return [joined(key) for key in index]


def _estimates(values: pd.Series, errors: pd.Series) -> list[str]:
    pairs = zip(values.to_numpy(float), errors.to_numpy(float), strict=True)
    return [measured(value, error, 3) for value, error in pairs]


def _by_variable(frame: pd.DataFrame, label: Labels) -> tuple[pd.DataFrame, list[int]]:
    """A `subgroup_table` with its rows named, each test once, and where each variable starts."""
    blocks = frame.index.droplevel("subgroup")
    is_first = np.append(True, blocks[1:] != blocks[:-1])
    starts, names = np.flatnonzero(is_first), []
    for rows in np.split(np.arange(len(frame)), starts[1:]):
        *contrast, variable, _ = frame.index[rows[0]]
        arm = "".join(f"{_heading(each, 'contrast', False, label)}, " for each in contrast)
        levels = list(frame.index[rows].get_level_values("subgroup"))
        names += [arm + name for name in label.subgroups(variable, levels)]
    if "interaction_pvalue" in frame:
        frame = frame.assign(interaction_pvalue=frame["interaction_pvalue"].where(is_first))
    return frame.set_axis(names), starts[1:].tolist()


def from_frame(frame: pd.DataFrame, label: Labels, title: str = "") -> Table:
    corner = ", ".join(label(name) for name in frame.index.names if name is not None)
    if is_by_variable := frame.index.names[-2:] == ["variable", "subgroup"]:
        (frame, rules), corner = _by_variable(frame, label), ""
        names = list(frame.index)
    else:
        is_by_arm = frame.index.names == [None] and "effect" in frame.columns
        index, rules = frame.index.rename("contrast") if is_by_arm else frame.index, []
        names = _headings(index, label, frame.attrs.get("treatment"))
    terms, errors = set(map(str, frame.index)), frame.get("std_err")
    has_errors = isinstance(errors, pd.Series) and errors.dtype == float
    columns = [
        _estimates(values, errors)
        if has_errors and name in _ESTIMATES and values.dtype == float
        else _column(name, values, name in terms, label)
        for name, values in frame.items()
    ]
    rows = [list(row) for row in zip(names, *columns, strict=True)]
    headers = [corner, *_headings(frame.columns, label)]
    if is_by_variable:  # or it would not fit a page
        headers = [_SHORT.get(name, name) for name in headers]
    return Table(rows, "l", headers, title, rules, wrap=True)
