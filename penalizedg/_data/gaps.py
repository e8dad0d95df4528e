"""Which missing covariates imputation could fill, and how many rows they cost."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.checks import Array, quoted
from .._utils.partitions import Partitions
from .._utils.warnings import Finding, InputWarning, remark, warning
from .design import Design
from .reading.cleaning import is_absent
from .reading.frames import column_names, find_column, select_rows
from .reading.rows import OFFSETS, Request, read_rows, visit_numbers

_WORTH_IMPUTING = 0.1  # of the rows
_WORTH_A_WARNING = 0.01  # of the rows; the loss of fewer can hardly move an estimate
_SKIPPED = 0.5  # a lag misses the row before only where a visit between them was taken out
_COMPARED = 2000  # rows, which tell a lag from any other column
_LAG = re.compile(r"(.+)_lag(\d+)")  # as add_lags names it


def never_imputed(design: Design) -> set[str]:
    """The variables of the outcome and of the treatment."""
    codes = (design.outcome.name, design.treatment.code)
    return {name for code in codes for name in design.factors[code].variables}


def _visit_order(frame: pd.DataFrame, request: Request) -> tuple[Array, Array]:
    """The rows by subject and time, and how many of its subject's come before each of those."""
    subjects = pd.factorize(find_column(frame, request.groups, "groups"))[0]
    time = None if request.time is None else find_column(frame, request.time, "time")
    order = np.argsort(visit_numbers(subjects, time))
    return order, np.arange(len(order)) - np.searchsorted(subjects[order], subjects[order])


def _is_shifted(frame: pd.DataFrame, column: pd.Series, order: Array, positions: Array) -> bool:
    """Whether it repeats some column's previous visit, but for visits that were since left out."""
    later = (positions > 0) & ~is_absent(column)[order]
    rows, before = order[later][:_COMPARED], np.roll(order, 1)[later][:_COMPARED]
    codes, values = pd.factorize(column.take(rows).astype(object))
    unusual = len(rows) - np.bincount(codes).max(initial=0)

    def misses(other: pd.Series) -> int:
        return int(np.sum(pd.Index(values, object).get_indexer(other.astype(object)) != codes))

    for _, other in frame.drop(columns=column.name, errors="ignore").items():
        with suppress(TypeError):  # a column of lists, or the like
            # It must do far better than the commonest value, and than the same visit.
            if misses(other.take(before)) < _SKIPPED * min(unusual, misses(other.take(rows))):
                return True
    return False


def _before_any_value(
    frame: pd.DataFrame, column: pd.Series, absent: Array, order: Array, positions: Array
) -> Array:
    """The gaps of a column that, like a lag, begins only at the subjects' later visits.

    Some first rows have a lag if rows were taken out after it was made.
    """
    shares = np.bincount(positions, absent[order]) / np.bincount(positions)
    begins = int(np.argmax(shares < 1))
    if not begins and shares[0] > 1 / 2 and _is_shifted(frame, column, order, positions):
        begins = max(int(np.argmax(shares <= 1 / 2)), 1)
    return absent[order] & (positions < begins)


def _beside(request: Request) -> dict[str, list[Any]]:
    """The columns that a row needs beside the formula's, and that covariates may have given."""
    given = {role: [getattr(request, role)] for role in ("weights", *OFFSETS)}
    given["propensity_scores"] = list(request.propensity_scores.values())
    return {
        role: [c for c in each if isinstance(c, str) or np.ndim(c)] for role, each in given.items()
    }


def _roles(request: Request) -> list[Any]:
    beside = (column for columns in _beside(request).values() for column in columns)
    return [request.groups, request.cluster, request.time, *request.dep_data, *beside]


def open_gaps(
    frame: pd.DataFrame, request: Request, fixed: Collection[str]
) -> Iterator[tuple[str, Array, Array]]:
    """Each covariate with gaps, its rows that have one, and those whose gap hides a value.

    A lag hides none where there is no earlier visit, or none near enough. A lag of one of the
    `fixed` variables is as little imputed as they are, and so is a variable such as the time.
    """
    order = positions = None
    for name, source in request.variables.items():
        column = find_column(frame, source, "The formula")
        absent = is_absent(column, name in request.flags)
        if name in fixed or not absent.any():
            continue
        if order is None or positions is None:
            order, positions = _visit_order(frame, request)
        hidden, lag = np.empty(len(frame), dtype=bool), _LAG.fullmatch(name)
        if any(isinstance(role, str) and role == name for role in _roles(request)):
            hidden[:] = False
        elif lag and lag[1] in column_names(frame):
            earlier = np.roll(is_absent(find_column(frame, lag[1], name))[order], int(lag[2]))
            hidden[order] = earlier & (positions >= int(lag[2])) & (lag[1] not in fixed)
        else:
            hidden[order] = ~_before_any_value(frame, column, absent, order, positions)
        yield name, absent, absent & hidden


def doubts_about_gaps(frame: pd.DataFrame, request: Request, fixed: set[str]) -> list[Finding]:
    """Weights that were computed from a covariate have its gaps, so nothing is left to impute."""
    usable = (
        np.ones(len(frame), bool) if request.subset is None else select_rows(frame, request.subset)
    )
    for name in fixed:
        usable = usable & ~is_absent(find_column(frame, request.variables[name], name))
    gaps, findings = {k: hidden & usable for k, _, hidden in open_gaps(frame, request, fixed)}, []
    for role, columns in _beside(request).items():
        lacking = np.any([is_absent(find_column(frame, c, role)) for c in columns], axis=0)
        lost = {
            k: rows & lacking for k, rows in gaps.items() if 2 * np.sum(rows & lacking) > rows.sum()
        }
        if (count := np.any(list(lost.values()), axis=0).sum()) > _WORTH_A_WARNING * usable.sum():
            message = (
                f"{count:,} rows with a gap in {quoted(lost)} were dropped and not imputed, as "
                f"{role}= is missing there too. Compute it in each frame that another imputer has "
                f"completed{', or pass dropout= if they are for dropout' * (role == 'weights')}."
            )
            findings.append(warning(InputWarning, "not-imputed", message))
    return findings


def _recoverable(frame: pd.DataFrame, request: Request, fixed: set[str]) -> int:
    """The rows that lack nothing but covariates that could be imputed."""
    usable, hiding = np.zeros((2, len(frame)), dtype=bool)
    needed = {name: request.variables[name] for name in fixed}
    with suppress(ValueError):  # a row that the fit left out may hold anything
        flags = tuple(name for name in request.flags if name in needed)
        rows = read_rows(frame, replace(request, variables=needed, flags=flags))
        usable[rows.roles["source_rows"]] = True
        for _, absent, hidden in open_gaps(frame, request, fixed):
            usable &= hidden | ~absent
            hiding |= hidden
    return int(np.count_nonzero(usable & hiding))


def advice_on_gaps(
    design: Design, frames: Partitions[pd.DataFrame], request: Request
) -> list[Finding]:
    given = design.n_rows + design.n_missing
    if design.n_missing <= _WORTH_IMPUTING * given:
        return []
    lost = frames.total(_recoverable, request, never_imputed(design))
    message = (
        f"{lost:,} rows ({lost / given:.0%}) were dropped only for a missing covariate, which "
        "biases the effects if the gaps depend on the outcome. fit_imputed() keeps such rows."
    )
    return [remark("worth-imputing", message)] * (lost > _WORTH_IMPUTING * given)
