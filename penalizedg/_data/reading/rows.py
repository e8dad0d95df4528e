"""Choose the rows of a fit: one mask for every variable that is used."""

import datetime
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..._study.timeline import Periods
from ..._utils.checks import Array, python_value, quoted
from . import cleaning, frames, text
from .flow import AFTER_EVENT, SUBSET, UNWEIGHTED, Flow, Subjects
from .subjects import cluster_numbers, doubts_about_ids
from .times import as_times, is_duration

OFFSETS = ("offset", "exposure")
_CONSTANTS = int | float | np.number | datetime.timedelta
_HEAD = 1000  # rows that nearly always show two labels, if there are two


@dataclass(frozen=True, eq=False)
class Request:
    """What the caller asked of the data. A column is a name, a Series or an array.

    Once read, `propensity_scores` is a dict of such sources, `dep_data` a tuple, and `instrument`
    the name of a variable. `flags`
    names the variables in which blank text is a value, and not a missing one. `has_learner` says
    that a scikit-learn estimator gives the propensity. `after_event` names a column of the
    package's own, which marks the rows after an event that ends follow-up. `own_levels` says that
    the formula ended in a bar and the subjects' column.
    """

    groups: Any
    time: Any = None
    weights: Any = None
    propensity_scores: Any = None
    dep_data: Any = None
    subset: Any = None
    missing: str | None = None
    offset: Any = None
    exposure: Any = None
    cluster: Any = None
    treatment: Any = None
    instrument: Any = None
    propensity: Any = None
    spline_df: int | None = None
    link: str = "identity"
    dropout: bool | str | None = None
    death: Any = None
    assume: str = "no_confounding"
    outcome_type: str | None = None
    periods: Periods | None = None
    after_event: str | None = None
    has_learner: bool = False
    own_levels: bool = False
    variables: dict[str, Any] = field(default_factory=dict)
    flags: tuple[str, ...] = ()
    time_name: str | None = None  # the column in which new rows have the time


@dataclass(frozen=True, eq=False)
class Rows:
    """The usable rows, still in the caller's order.

    `roles` holds one array each for "groups", "time" and "source_rows", and where given for
    "weights", "offset", "cluster", "probabilities" and "dep_data". `values` holds the evaluated
    factors, and `doubts` what seems amiss with the ids.
    """

    variables: dict[str, pd.Series]
    roles: dict[str, Array]
    index: pd.Index
    times_as_given: pd.Series | None
    missing: str | None
    flow: Flow
    varying_weights: list[Any]
    doubts: list[str]
    values: dict[str, Any] = field(default_factory=dict)
    not_rowwise: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.roles["source_rows"])


def read_rows(frame: pd.DataFrame, request: Request) -> Rows:
    """Apply `subset`, then leave out rows with a missing value or a weight of zero."""
    variables = {
        name: frames.find_column(frame, source, "The formula")
        for name, source in request.variables.items()
    }
    for name, column in variables.items():
        column.name = name  # these are views of our own, and not the caller's objects
    given = {"groups": frames.find_column(frame, request.groups, "groups")}
    if request.cluster is not None:
        given["cluster"] = frames.find_column(frame, request.cluster, "cluster")
    for role in ("time", "weights", "offset", "exposure"):
        if (source := getattr(request, role)) is not None:
            given[role] = _column_or_number(frame, source, role)
    scores = [
        _column_or_number(frame, source, "propensity_scores")
        for source in request.propensity_scores.values()
    ]
    nesting = [frames.find_column(frame, source, "dep_data") for source in request.dep_data]

    keep, flow, subjects = np.ones(len(frame), dtype=bool), Flow(), Subjects(given["groups"])
    if request.subset is not None:
        flow.drop(SUBSET, keep, ~frames.select_rows(frame, request.subset), subjects)
    if request.after_event is not None:
        flow.drop(AFTER_EVENT, keep, frame[request.after_event].to_numpy(), subjects)
    inside = keep.copy()
    for column in (*variables.values(), *given.values(), *scores, *nesting):
        is_flag = any(column is variables[name] for name in request.flags)
        absent = cleaning.is_absent(column, is_flag or column is given["groups"]) & inside
        refuse_missing(column.name, absent, request.missing)
        flow.drop_missing(str(column.name), keep, absent, subjects)

    def cut(column: pd.Series) -> pd.Series:
        return column if keep.all() else column[keep].reset_index(drop=True)

    roles: dict[str, Array] = {}
    varying = []
    if "weights" in given:
        # Judged before rows are dropped: an unavailable row often lacks other values too.
        unknown = cleaning.is_absent(given["weights"]) | cleaning.is_missing(given["groups"])
        known, weights = inside & ~unknown, np.zeros(len(frame))
        weights[known] = _read_weights(given["weights"][known])
        varying = _subject_with_varying_weights(weights[known], given["groups"][known])
        flow.drop(UNWEIGHTED, keep, weights == 0, subjects)
        roles["weights"] = weights[keep]
    ids = cut(given["groups"])
    # Text ids are numbered already, and sort many times faster that way.
    is_coded = isinstance(ids.dtype, pd.CategoricalDtype) and text.may_hold_text(ids)
    roles["groups"] = ids.array if is_coded else ids.to_numpy()
    roles["source_rows"] = np.flatnonzero(keep)
    if "time" in given:
        roles["time"] = as_times(cut(given["time"]))
    else:
        # Counted before rows are dropped, so that a missing visit leaves a gap.
        groups = given["groups"][inside]
        visits = groups.groupby(pd.factorize(groups)[0]).cumcount()
        roles["time"] = visits.to_numpy(float)[keep[inside]]
    doubts = doubts_about_ids(ids, "subject", roles["time"] if "time" in given else None)
    if "cluster" in given:
        roles["cluster"] = cluster_numbers(ids, clusters := cut(given["cluster"]))
        doubts += doubts_about_ids(clusters, "cluster")
    if offsets := [read_offset(role, cut(given[role])) for role in OFFSETS if role in given]:
        roles["offset"] = np.sum(offsets, axis=0)
    if scores:
        roles["probabilities"] = np.column_stack([cleaning.as_numbers(cut(p)) for p in scores])
    if nesting:
        roles["dep_data"] = np.column_stack([cleaning.simplify(cut(column)) for column in nesting])
    return Rows(
        variables={name: cleaning.simplify(cut(column)) for name, column in variables.items()},
        roles=roles,
        index=frame.index,
        times_as_given=given.get("time"),
        missing=request.missing,
        flow=flow,
        varying_weights=varying,
        doubts=doubts,
    )


def inside_subset(frame: pd.DataFrame, request: Request) -> Array:
    if request.subset is None:
        return np.ones(len(frame), dtype=bool)
    return frames.select_rows(frame, request.subset)


def rows_with(frame: pd.DataFrame, request: Request, names: Iterable[str]) -> Array:
    """The rows that have all of these variables."""
    present = np.ones(len(frame), dtype=bool)
    for name in names:
        column = frames.find_column(frame, request.variables[name], "The formula")
        present &= ~cleaning.is_absent(column, name in request.flags)
    return present


def first_labels(frame: pd.DataFrame, variables: dict[str, Any]) -> dict[str, set[Any]]:
    """For each variable that holds text, enough labels to tell whether it has only one."""
    found, head = {}, frame.iloc[:_HEAD]
    numeric = {name for name, dtype in frame.dtypes.items() if dtype.kind in "biuf"}
    for name, source in variables.items():
        if not np.ndim(source) and source in numeric:
            continue
        for rows in (frame,) if np.ndim(source) else (head, frame):
            column = frames.find_column(rows, source, "The formula")
            if text.may_hold_text(column):
                found[name] = text.first_labels(column)
                if len(found[name]) > 1:
                    break
    return found


def _column_or_number(frame: pd.DataFrame, source: Any, role: str) -> pd.Series:
    if role not in ("time", "weights") and isinstance(source, _CONSTANTS):
        source = np.full(len(frame), source)
    return frames.find_column(frame, source, role)


def check_exposure(is_ratio: bool) -> None:
    if not is_ratio:
        raise ValueError("exposure is the time at risk of a rate, so it needs link='log'.")


def read_offset(role: str, column: pd.Series) -> Array:
    """The offset, or the logarithm of the exposure. A duration counts in days."""
    if role == "offset" and is_duration(column):
        raise ValueError(
            f"offset is added to the predictor as it stands, but {column.name!r} holds durations. "
            "Pass a time at risk as exposure=."
        )
    values = as_times(column) if is_duration(column) else cleaning.as_numbers(column)
    if role == "offset":
        return values
    if np.any(values <= 0):
        raise ValueError(
            f"exposure must be above zero, but {column.name!r} holds "
            f"{quoted(values[values <= 0][:3])}. A row with no time at risk says nothing about a "
            "rate: leave it out with subset=. Pass the time itself, not its logarithm."
        )
    return np.log(values)


def visit_numbers(subjects: Array, time: pd.Series | None) -> Array:
    """Numbers that rise by 1 from a row to its subject's next, among all the rows given.

    A row without a time stands where it was given if the subject's other rows are in time
    order. Otherwise it could lie anywhere, and no two rows of that subject count as adjacent.
    """
    times, steps = pd.Series(np.arange(len(subjects), dtype=float)), np.ones(len(subjects), int)
    if time is not None:
        dated = ~cleaning.is_absent(time)
        times[:] = np.nan
        # Rows outside subset= may hold anything, and then count as having no time.
        with suppress(ValueError):
            times[dated] = as_times(time[dated])
        if (undated := times.isna().to_numpy()).any():
            times = times.groupby(subjects).ffill().fillna(-np.inf)
            unsorted = subjects[times.groupby(subjects).diff() < 0]
            steps[np.isin(subjects, np.intersect1d(subjects[undated], unsorted))] = 2
    order, numbers = np.lexsort((times, subjects)), np.empty(len(subjects), dtype=int)
    numbers[order] = np.cumsum(steps[order])
    return numbers


def refuse_missing(name: Any, absent: Array, missing: str | None) -> None:
    if missing == "raise" and absent.any():
        raise ValueError(
            f"{name!r} is missing in {absent.sum()} row(s). Fill them in, or pass missing='drop'."
        )


def _read_weights(column: pd.Series) -> Array:
    weights = cleaning.as_numbers(column)
    if np.any(weights < 0):
        raise ValueError(
            f"weights must not be negative, but {column.name!r} holds "
            f"{quoted(weights[weights < 0][:3])}."
        )
    return weights


def _subject_with_varying_weights(weights: Array, groups: pd.Series) -> list[Any]:
    codes, labels = pd.factorize(groups)
    one_of_them = np.zeros(len(labels))
    one_of_them[codes] = weights
    differs = ~np.isclose(weights, one_of_them[codes], rtol=1e-10, atol=0)
    return [python_value(labels[code]) for code in codes[differs][:1]]


def pick_variables(rows: Rows, names: tuple[str, ...]) -> dict[str, pd.Series]:
    return {name: rows.variables[name] for name in names}


def sort_rows(groups: Array, time: Array) -> tuple[Array | slice, Array, Array]:
    """The order by subject and time, each subject's first row in it, and the subjects."""
    try:
        codes, subjects = pd.factorize(groups, sort=True)
    except TypeError:  # labels that cannot be compared
        codes, subjects = pd.factorize(groups)
    subjects = np.asarray(subjects)
    starts = np.append(0, np.cumsum(np.bincount(codes, minlength=len(subjects))))
    step = np.diff(codes)
    if np.all((step > 0) | ((step == 0) & (np.diff(time) > 0))):
        return slice(None), starts, subjects
    return np.lexsort((time, codes)), starts, subjects


def first_repeat(sorted_time: Array, starts: Array) -> int | None:
    """The first sorted row whose subject and time the row before it shares."""
    repeated = np.diff(sorted_time) == 0
    repeated[starts[1:-1] - 1] = False
    return int(np.argmax(repeated)) + 1 if repeated.any() else None


def repeated_visit(subject: Any, time: Any) -> ValueError:
    return ValueError(
        f"Subject {python_value(subject)!r} has more than one row at time {time}. "
        "Remove or combine the duplicates, or give a time that tells them apart."
    )
