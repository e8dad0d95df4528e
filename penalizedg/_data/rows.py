"""Choose the rows of a fit: one mask for every variable that is used."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.checks import Array, python_value, quoted
from . import frames
from .factors import Factor, Values, evaluate, is_rowwise, undefined_rows


@dataclass(frozen=True, eq=False)
class Request:
    """Where each input is: a column's name, a Series or an array."""

    groups: Any
    time: Any = None
    weights: Any = None
    propensity_scores: Any = None
    dep_data: tuple[Any, ...] = ()
    subset: Any = None
    missing: str = "drop"
    variables: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Rows:
    """The usable rows, still in the caller's order.

    `roles` holds one array each for "groups", "time" and "source_rows", and where given for
    "weights", "probabilities" and "dep_data". `values` holds the evaluated factors.
    """

    variables: dict[str, pd.Series]
    roles: dict[str, Array]
    index: pd.Index
    times_as_given: pd.Series | None
    missing: str
    n_missing: int
    missing_counts: Counter[str]
    n_unweighted: int
    varying_weights: list[Any]
    values: dict[str, Values] = field(default_factory=dict)
    not_rowwise: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.roles["source_rows"])


def read_rows(frame: pd.DataFrame, request: Request) -> Rows:
    """Apply `subset`, then leave out rows with a missing value or a weight of zero."""
    variables = {
        name: frames.find_column(frame, source, "The formula").rename(name)
        for name, source in request.variables.items()
    }
    given = {"groups": frames.find_column(frame, request.groups, "groups")}
    for role in ("time", "weights", "propensity_scores"):
        source = getattr(request, role)
        if role == "propensity_scores" and isinstance(source, int | float | np.number):
            source = np.full(len(frame), source)
        if source is not None:
            given[role] = frames.find_column(frame, source, role)
    nesting = [frames.find_column(frame, source, "dep_data") for source in request.dep_data]

    inside = np.ones(len(frame), dtype=bool)
    if request.subset is not None:
        inside = frames.select_rows(frame, request.subset)
    keep, missing_counts = _complete_rows(
        [*variables.values(), *given.values(), *nesting], inside, request.missing
    )
    n_complete = int(keep.sum())

    def cut(column: pd.Series) -> pd.Series:
        return column if keep.all() else column[keep].reset_index(drop=True)

    roles, varying = {}, []
    if "weights" in given:
        # Judged before rows are dropped: an unavailable row often lacks other values too.
        known, _ = _complete_rows([given["weights"], given["groups"]], inside, "drop")
        weights = _read_weights(given["weights"][known])
        varying = _subject_with_varying_weights(weights, given["groups"][known])
        weights = weights[keep[known]]
        keep[keep] = weights > 0
        roles["weights"] = weights[weights > 0]
    roles["groups"] = cut(given["groups"]).to_numpy()
    roles["source_rows"] = np.flatnonzero(keep)
    if "time" in given:
        roles["time"] = frames.as_times(cut(given["time"]))
    else:
        # Counted before rows are dropped, so that a missing visit leaves a gap.
        groups = given["groups"][inside]
        visits = groups.groupby(pd.factorize(groups)[0]).cumcount()
        roles["time"] = visits.to_numpy(float)[keep[inside]]
    if "propensity_scores" in given:
        roles["probabilities"] = frames.as_numbers(cut(given["propensity_scores"]))
    if nesting:
        roles["dep_data"] = np.column_stack([frames.simplify(cut(column)) for column in nesting])
    return Rows(
        variables={name: frames.simplify(cut(column)) for name, column in variables.items()},
        roles=roles,
        index=frame.index,
        times_as_given=given.get("time"),
        missing=request.missing,
        n_missing=int(inside.sum()) - n_complete,
        missing_counts=missing_counts,
        n_unweighted=n_complete - int(keep.sum()),
        varying_weights=varying,
    )


def _complete_rows(
    columns: Iterable[pd.Series], inside: Array, missing: str
) -> tuple[Array, Counter[str]]:
    keep = inside.copy()
    counts: Counter[str] = Counter()
    for column in columns:
        absent = frames.is_missing(column) & inside
        if absent.any():
            _refuse_missing(column.name, absent, missing)
            keep &= ~absent
            counts[str(column.name)] = int(absent.sum())
    return keep, counts


def _refuse_missing(name: Any, absent: Array, missing: str) -> None:
    if missing == "raise":
        raise ValueError(
            f"{name!r} is missing in {absent.sum()} row(s). Fill them in, or pass missing='drop'."
        )


def _read_weights(column: pd.Series) -> Array:
    weights = frames.as_numbers(column)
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


def evaluate_rows(rows: Rows, factors: list[Factor]) -> Rows:
    """Evaluate the factors, and treat a row where a transform gives NaN as missing."""
    if not len(rows):
        return rows
    values = {factor.code: evaluate(factor, rows.variables) for factor in factors}
    transforms = [factor for factor in factors if not factor.is_column]
    rows = replace(
        rows,
        values=values,
        not_rowwise=tuple(
            f.code for f in transforms if not is_rowwise(f, rows.variables, values[f.code])
        ),
    )
    keep, counts = np.ones(len(rows), dtype=bool), rows.missing_counts.copy()
    for factor in transforms:
        absent = undefined_rows(values[factor.code])
        if absent.any():
            _refuse_missing(factor.code, absent, rows.missing)
            keep &= ~absent
            counts[factor.code] = int(absent.sum())
    if keep.all():
        return rows
    return replace(
        rows,
        variables={name: column[keep] for name, column in rows.variables.items()},
        roles={role: array[keep] for role, array in rows.roles.items()},
        values={code: array[keep] for code, array in values.items()},
        n_missing=rows.n_missing + int((~keep).sum()),
        missing_counts=counts,
    )


def sort_rows(groups: Array, time: Array) -> tuple[Array | slice, Array, Array]:
    """The order by subject and time, each subject's first row in it, and the subjects."""
    try:
        codes, subjects = pd.factorize(groups, sort=True)
    except TypeError:  # labels that cannot be compared
        codes, subjects = pd.factorize(groups)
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
