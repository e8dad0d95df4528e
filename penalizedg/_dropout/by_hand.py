"""Inverse-probability weights for attending each visit. `model` has their formula."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._attendance.endings import death_flags, early_death_error
from .._attendance.schedule import Schedule, read_schedule, visits_due
from .._data.design import Design
from .._data.lagged import Order
from .._data.panel import Panel
from .._data.reading import cleaning, frames
from .._data.reading.times import is_calendar, time_unit, time_until
from .._study.timeline import Visits
from .._utils import warnings
from .._utils.checks import Array, check_between, quoted, read_flag
from .._utils.partitions import Partitions
from .blanks import blank_at_doubtful_visits
from .chances import Regression
from .model import coming_back, stabilizers
from .predictors import read_predictors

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
    death: Any = None,
) -> pd.Series:
    """Weight each visit by the inverse of its subject's chance of attending it.

    The model's own ``dropout=`` does this in one step, and allows for it in the standard errors.
    Use this function to see or to truncate the weights, or to give the study's `end`.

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
    death : column, optional
        True in the last row of a subject who then died. Nobody stands in for the dead.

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
    design, panel, columns = read_predictors(formula, frame, namespace, groups, time)
    order = Order.of(frame, groups, time)
    turns = order.in_frame(order.positions)[panel.source_rows]
    unit = time_unit(frames.find_column(frame, time, "time").iloc[panel.source_rows[:1]])
    schedule = read_schedule(panel, turns, is_calendar(unit))
    time_left = None if end is None else _time_left(frame, panel, time, end)
    due = visits_due(panel, schedule.slots, schedule.number, time_left)
    died = _died(panel, order, death_flags(frame, death))
    panel = replace(panel, timeline=Visits.numbered(schedule.number, due)._replace(died=died))
    regression = Regression(design, tuple(design.columns[k].term for k in columns), strict=False)
    (chances,) = coming_back(regression, Partitions([panel]), np.empty(0)).parts
    weights = np.exp((stabilizers(panel) if stabilize else 0) - chances.logs)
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


def _died(panel: Panel, order: Order, flags: Array) -> Array:
    """The last row of each subject whose death is marked there, or in a later row of the frame."""
    in_order, firsts = flags[order.rows], order.positions == 0
    subjects, earlier = np.cumsum(firsts) - 1, np.cumsum(in_order) - in_order
    is_after = order.in_frame(earlier > earlier[firsts][subjects])[panel.source_rows]
    if is_after.any():
        raise early_death_error(panel.spread(panel.subjects)[is_after])
    dies = order.in_frame(np.bincount(subjects, in_order)[subjects] > 0)
    return panel.is_last & dies[panel.source_rows]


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
    share = np.mean(~panel.visits.expects_more[panel.is_last])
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
    if blank := blank_at_doubtful_visits(frame, design.variables(design.propensity), panel):
        lead = ""
        if share == 1 and not panel.missed.any():
            lead = "No subject drops out, so every weight is 1, yet "
        doubts.append(
            f"{lead}{quoted(blank)} "
            "is missing in rows that count as attended, as it would be if subjects had left. If "
            "that is the outcome, drop those rows or put it in the formula. If those visits "
            "were attended, pass the data without that column."
        )
    return doubts
