"""Inverse-probability weights for attending each visit. `attendance` has the model."""

import re
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._data.design import Design
from .._data.formula.syntax import split_sides
from .._data.inputs import formula_variables, read_formula
from .._data.panel import Panel
from .._data.reading import cleaning, frames
from .._data.reading.rows import Request
from .._data.reading.times import time_until
from .._utils import warnings
from .._utils.checks import Array, check_between, quoted, read_flag
from .blanks import blank_at_doubtful_visits, not_yet_known
from .chances import Predictors, inverse_chances
from .schedule import Schedule, read_schedule

_EXTREME = 20  # times the mean weight: one visit then counts as much as a small study's arm
_FEW_FINISH = 0.1  # below this share, an extra visit of a few is likelier than such losses


def dropout_weights(
    formula: str,
    groups: Any,
    data: Any,
    *,
    time: Any,
    stabilize: bool = False,
    truncate: float | None = None,
    end: Any = None,
) -> pd.Series:
    """Weight each visit by the inverse of its subject's chance of attending it.

    Pass the result as ``weights=``. It removes the bias from dropout, and from visits missed in
    between, that depends only on what `formula` holds. A visit counts as attended if it has every
    variable of the formula, apart from lags and others that no subject has at first.

    Parameters
    ----------
    formula : str
        What predicts coming back after a visit, as measured at that visit: ``"y + a + age"``.
    groups : column
        The subject of each row.
    data : DataFrame
        A pandas or polars frame, one row per visit. It is not changed.
    time : column
        Numbers, dates or labels. The planned visit's number shows best which ones were missed.
    stabilize : bool, default False
        Multiply by the share of subjects who attend each visit. The weights then vary less, and
        an average over rows counts the later visits less, as the data do.
    truncate : float, optional
        Cap the weights at this quantile, such as 0.99. That trades some bias for precision.
    end : number, date or column, optional
        When the last visit was due, or when the study closed. By default, the latest time. A
        subject has finished if no other visit was due by then, or after as many visits as anyone
        has.

    Returns
    -------
    Series
        The weights on the frame's index: 1 at a first visit, and NaN where none was attended.

    Warns
    -----
    ExtremeWeightWarning
        If a weight is over 20 times the mean.

    Examples
    --------
    >>> from penalizedg import dropout_weights, simulation
    >>> data = simulation.standard(n_visits=[3, 4, 5, 6], rng=0).data
    >>> data["w"] = dropout_weights("y + a + l1", "id", data, time="visit")
    """
    if frames.is_lazy(data):
        raise ValueError("dropout_weights needs the data in memory; pass data.compute().")
    read_flag("stabilize", stabilize)
    if truncate is not None:
        check_between("truncate", truncate, 0.5, 1)
    frame, namespace = frames.as_frame(data), patsy.EvalEnvironment.capture(1).namespace
    design, panel, unknown = _read(_terms(formula, frame), frame, namespace, groups, time)
    time_left = None if end is None else _time_left(frame, panel, time, end)
    schedule = read_schedule(panel, time_left)
    weights = inverse_chances(Predictors.of(design, panel, unknown), panel, schedule, stabilize)
    if truncate is not None:
        weights = np.minimum(weights, np.quantile(weights, truncate))
    warnings.give(design.findings)
    for doubt in _doubts(frame, design, panel, schedule, time_left):
        warnings.warn(doubt, warnings.InputWarning)
    if weights.max() > _EXTREME * weights.mean():
        warnings.warn(
            f"The largest dropout weight is {weights.max() / weights.mean():,.0f} times the mean, "
            "so a few visits will dominate the fit. Pass stabilize=True or truncate=0.99, or "
            "simplify the formula.",
            warnings.ExtremeWeightWarning,
        )
    result = np.full(len(frame), np.nan)
    result[panel.source_rows] = weights
    return pd.Series(result, frame.index, name="dropout_weight")


def _terms(formula: str, frame: pd.DataFrame) -> str:
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text, such as 'y + age'; got {formula!r}.")
    left, terms = split_sides(formula)
    if left in frames.column_names(frame):
        raise ValueError(
            f"Who stays is read from the visits, so the formula has no left side. If "
            f"{left!r} predicts staying, write '{left} + {terms}'."
        )
    if re.search(r"[-+*:/]$", left):
        raise ValueError(f"In {formula!r}, ~ would end the left side. For 'not x', write I(~x).")
    return terms


def _read(
    terms: str, frame: pd.DataFrame, namespace: Any, groups: Any, time: Any
) -> tuple[Design, Panel, dict[str, Array]]:
    """Read the covariates as a model would, beside an outcome and a treatment that are not used.

    Also returns the panel's rows at which each variable was not yet known, such as a lag.
    """
    filler = np.random.default_rng(0).random(len(frame))
    frame = frame.assign(_outcome_=filler, _stays_=(filler > np.median(filler)).astype(int))
    whole = f"_outcome_ ~ _stays_ + {terms}"
    variables = formula_variables(whole, None, frame, namespace)[2]
    unknown = not_yet_known(frame, variables, groups, time)
    for name, rows in unknown.items():
        # The column's own values keep those rows in, and its levels and range as they are.
        column, taken = frames.find_column(frame, variables[name], name), np.arange(len(frame))
        taken[rows] = np.resize(np.flatnonzero(~cleaning.is_missing(column)), rows.sum())
        frame[name] = column.array.take(taken)
    dataset = read_formula(whole, frame, namespace, Request(groups, time, treatment="_stays_"))
    panel = dataset.panels.parts[0]
    return dataset.design, panel, {name: rows[panel.source_rows] for name, rows in unknown.items()}


def _time_left(frame: pd.DataFrame, panel: Panel, time: Any, end: Any) -> Array:
    times = frames.find_column(frame, time, "time").iloc[panel.source_rows]
    if np.ndim(end) or (isinstance(end, str) and end in frames.column_names(frame)):
        ends = frames.find_column(frame, end, "end").iloc[panel.source_rows]
    else:
        ends = pd.Series(end, times.index, name="end")
    if cleaning.is_absent(ends).any():
        raise ValueError("end is missing for some visits.")
    try:
        time_left = time_until(times, ends)
    except (TypeError, ValueError) as error:
        raise ValueError("end must be a column, or a value of the same kind as time.") from error
    if np.all(time_left <= 0) and panel.positions.any():
        raise ValueError(
            "end is at or before every subject's first visit. It is a time, on the scale of "
            "time=, and not a length of follow-up or a number of visits."
        )
    return time_left


def _doubts(
    frame: pd.DataFrame, design: Design, panel: Panel, schedule: Schedule, time_left: Array | None
) -> list[str]:
    doubts = []
    share = np.mean(schedule.due[panel.starts[1:] - 1] == 0)
    if share < _FEW_FINISH and (time_left is None or time_left.min() > 0):
        doubts.append(
            f"Only {share:.1%} of the subjects reach the study's last visit, so all the others "
            "count as dropouts. Pass end= to say when the last visit was due."
        )
    if schedule.has_unexplained_gaps:
        doubts.append(
            "Some gaps between visits are long, but the times follow no schedule that says which "
            "visits were missed. The weights correct only for leaving for good, and not for "
            "visits missed in between. Pass the number of each planned visit as time=."
        )
    if blank := blank_at_doubtful_visits(
        frame, design.variables(design.propensity), panel, schedule
    ):
        nobody_left = bool(share == 1) and not schedule.missed.any()
        doubts.append(
            f"{'No subject drops out, so every weight is 1, yet ' * nobody_left}{quoted(blank)} "
            "is missing in rows that count as attended, as it would be if subjects had left. If "
            "that is the outcome, drop those rows or put it in the formula. If those visits "
            "were attended, pass the data without that column."
        )
    return doubts
