"""Which missing covariates imputation could fill, and how many rows they cost."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.checks import Array
from .._utils.partitions import Partitions
from .._utils.warnings import Finding, remark
from .design import Design
from .reading.cleaning import is_absent
from .reading.frames import column_names, find_column
from .reading.rows import Request, read_rows, visit_numbers

_WORTH_IMPUTING = 0.1  # of the rows
_NEARLY_ALL = 0.9  # of first rows lack a lag: not all, if rows were taken out after it was made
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


def _before_any_value(absent: Array, positions: Array) -> Array:
    """The gaps of a column that, like a lag, begins only at the subjects' later visits."""
    shares = np.bincount(positions, absent) / np.bincount(positions)
    begins = int(np.argmax(shares <= _NEARLY_ALL))
    if len(shares) > 1 and shares[0] > 1 / 2 and not shares[1:].any():
        begins = 1
    return absent & (positions < begins)


def _roles(request: Request) -> tuple[Any, ...]:
    return request.groups, request.cluster, request.time, request.offset, request.exposure


def open_gaps(
    frame: pd.DataFrame, request: Request, fixed: Collection[str]
) -> Iterator[tuple[str, Array, Array]]:
    """Each covariate with gaps, its rows that have one, and those whose gap hides a value.

    A lag hides none where there is no earlier visit, or none near enough. A lag of one of the
    `fixed` variables is as little imputed as they are, and so is a variable such as the time.
    """
    order = positions = None
    for name, source in request.variables.items():
        absent = is_absent(find_column(frame, source, "The formula"), name in request.flags)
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
            hidden[order] = ~_before_any_value(absent[order], positions)
        yield name, absent, absent & hidden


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
