"""Which missing covariates imputation could fill, and how many rows they cost."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.checks import Array, quoted
from .._utils.warnings import Finding, InputWarning, warning
from .design import Design
from .lagged import Order, find_lag, hides_values
from .reading.cleaning import is_absent
from .reading.frames import find_column
from .reading.rows import OFFSETS, Request, inside_subset, read_rows, rows_with

_WORTH_A_WARNING = 0.01  # of the rows; the loss of fewer can hardly move an estimate


def never_imputed(design: Design) -> set[str]:
    """The variables of the outcome, of the treatment and of any instrument."""
    codes = (design.outcome.name, design.treatment.code, design.assigned.treatment.code)
    return {name for code in codes for name in design.factors[code].variables}


def _hiding(
    frame: pd.DataFrame,
    column: pd.Series,
    absent: Array,
    order: Order,
    fixed: Collection[str],
    time: Any,
) -> Array:
    """The rows in which a gap would hide a value, in this `order`."""
    shares = np.bincount(order.positions, absent[order.rows]) / np.bincount(order.positions)
    if (lag := find_lag(frame, column, order)) is None:
        # Like a lag, a column may begin only at the subjects' later visits.
        return order.positions >= np.argmax(shares < 1)
    if frame.columns[lag.place] in fixed:
        return np.zeros(len(frame), dtype=bool)
    return hides_values(frame, lag, absent, order, time)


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
    order = None
    for name, source in request.variables.items():
        column = find_column(frame, source, "The formula")
        absent = is_absent(column, name in request.flags)
        if name in fixed or not absent.any():
            continue
        order = order or Order.of(frame, request.groups, request.time)
        if any(isinstance(role, str) and role == name for role in _roles(request)):
            hidden = np.zeros(len(frame), dtype=bool)
        else:
            hidden = order.in_frame(_hiding(frame, column, absent, order, fixed, request.time))
        yield name, absent, absent & hidden


def doubts_about_gaps(frame: pd.DataFrame, request: Request, fixed: set[str]) -> list[Finding]:
    """Weights that were computed from a covariate have its gaps, so nothing is left to impute."""
    usable = inside_subset(frame, request) & rows_with(frame, request, fixed)
    gaps, findings = {k: hidden & usable for k, _, hidden in open_gaps(frame, request, fixed)}, []
    for role, columns in _beside(request).items():
        lacking = np.any([is_absent(find_column(frame, c, role)) for c in columns], axis=0)
        lost = {
            k: rows & lacking for k, rows in gaps.items() if 2 * np.sum(rows & lacking) > rows.sum()
        }
        if (count := np.any(list(lost.values()), axis=0).sum()) > _WORTH_A_WARNING * usable.sum():
            remedy = "Compute it in each frame that another imputer has completed"
            if role == "weights":
                remedy += ", or pass dropout= if they are for dropout"
            message = (
                f"{count:,} rows with a gap in {quoted(lost)} were dropped and not imputed, as "
                f"{role}= is missing there too. {remedy}."
            )
            findings.append(warning(InputWarning, "not-imputed", message))
    return findings


def n_recoverable(frame: pd.DataFrame, request: Request, fixed: set[str]) -> int:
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
