"""Visits that have a treatment and covariates, but no outcome.

One visit's effect does without them. A course of treatment runs through them.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.build import Dataset, Specification, build_alike, build_dataset
from .._data.panel import Panel
from .._data.reading.cleaning import is_absent
from .._data.reading.frames import find_column
from .._data.reading.rows import Request
from .._utils.checks import Array, known
from .._utils.partitions import Partitions
from .endings import row_order
from .schedule import last_number, schedule_of, scheduled, sum_before

_BY_DESIGN = 0.1  # a visit at which no larger a share have an outcome was not meant to have one


def _outcome_variables(spec: Specification) -> list[str]:
    """Those that only the outcome reads."""
    outcome = spec.formulas.outcome
    others = {v for code, f in spec.factors.items() if code != outcome for v in f.variables}
    return [name for name in spec.factors[outcome].variables if name not in others]


def _blanks(frame: pd.DataFrame, spec: Specification) -> Array:
    sources = (spec.request.variables[name] for name in _outcome_variables(spec))
    return np.any([is_absent(find_column(frame, s, "The formula")) for s in sources], axis=0)


def _n_early_blanks(frame: pd.DataFrame, spec: Specification) -> int:
    """The rows without an outcome that come before one of the same subject's with one."""
    blank, latest = _blanks(frame, spec), np.zeros(len(frame) + 1, dtype=int)
    subjects, order = row_order(frame, spec.request.groups, spec.request.time)
    np.maximum.at(latest, subjects[~blank], order[~blank])
    return int(np.count_nonzero(blank & (order < latest[subjects])))


def _filled(frame: pd.DataFrame, spec: Specification) -> pd.DataFrame:
    """Other rows' outcomes keep the blank rows in, and the outcome's scale as it is."""
    blank, taken, filled = _blanks(frame, spec), np.arange(len(frame)), frame.copy(deep=False)
    if not blank.all():
        taken[blank] = np.resize(taken[~blank], blank.sum())
    for name in _outcome_variables(spec):
        filled[name] = find_column(frame, spec.request.variables[name], name).array.take(taken)
    return filled


def _marked(pair: tuple[pd.DataFrame, Panel], spec: Specification) -> Panel:
    frame, panel = pair
    is_measured = ~_blanks(frame, spec)[panel.source_rows]
    return replace(panel, measured=is_measured.astype(np.int8), outcome=panel.outcome * is_measured)


def _tallies(panel: Panel, size: int) -> tuple[Array, Any]:
    """Each visit's outcomes and rows, and the outcomes that are not in a subject's last row."""
    number = schedule_of(panel).number
    counts = [np.bincount(number, each, size) for each in (panel.is_measured, None)]
    return np.array(counts), np.count_nonzero(panel.is_measured & ~panel.is_last)


def _with_missed(panel: Panel, is_planned: Array, only_at_the_end: bool) -> Panel:
    is_due = is_planned[schedule_of(panel).number] & (panel.is_last | (not only_at_the_end))
    is_missed, seen = is_due & ~panel.is_measured, 1.0 * panel.is_measured
    # A frame may go on with blank rows after a subject has gone: from the first outcome that is
    # missed for good, they are no visits.
    is_after = sum_before(panel, seen) == panel.spread(panel.subject_sums(seen))
    is_gone = is_after & (is_missed | (sum_before(panel, 1 * (is_missed & is_after)) > 0))
    marked = replace(panel, measured=np.where(is_missed, -1, known(panel.measured)))
    return marked.take_rows(~is_gone)


def with_panels(dataset: Dataset, panels: Partitions[Panel]) -> Dataset:
    source = replace(dataset.source, rows=(panels := panels.persist()).map(getattr, "source_rows"))
    return replace(dataset, panels=panels, source=source)


def with_unmeasured(datasets: list[Dataset]) -> list[Dataset] | None:
    """The same data with those visits, or None if no course runs through any.

    A panel's `measured` is then 1 at an outcome, 0 where none was planned, and -1 where one was.
    """
    design, spec, frames = datasets[0].design, datasets[0].spec, datasets[0].frames
    names = _outcome_variables(spec)
    if known(design.flow).missing.keys().isdisjoint(names) or not frames.total(
        _n_early_blanks, spec
    ):
        return None
    variables = {**spec.request.variables, **dict(zip(names, names, strict=True))}
    filling = replace(spec, request=replace(spec.request, variables=variables))
    filled = [each.frames.map(_filled, spec).persist() for each in datasets]
    try:
        if len(filled) == 1:
            wholes = [build_dataset(filled[0], filling, datasets[0].source.join)]
        else:
            wholes = build_alike([each.parts[0] for each in filled], filling)
    except ValueError:  # such rows may hold anything, and then break a course as other gaps do
        return None
    if wholes[0].design.treatment != design.treatment or wholes[0].design.n_rows == design.n_rows:
        return None
    marked = [
        scheduled(given.frames.pair(whole.panels).map(_marked, spec))
        for given, whole in zip(datasets, wholes, strict=True)
    ]
    (outcomes, rows), n_early = marked[0].total(_tallies, last_number(marked[0]) + 1)
    plan = (outcomes > _BY_DESIGN * rows, not n_early)
    return [
        with_panels(whole, panels.map(_with_missed, *plan))
        for whole, panels in zip(wholes, marked, strict=True)
    ]


def with_unused_gaps(dataset: Dataset, original: pd.DataFrame, request: Request) -> Dataset:
    """A completed data set with its gaps again in the rows that have no outcome to impute from."""
    if known(dataset.design.flow).missing.keys().isdisjoint(_outcome_variables(dataset.spec)):
        return dataset
    (frame,), blank = dataset.frames.parts, _blanks(dataset.frames.parts[0], dataset.spec)
    frame = frame.copy(deep=False)
    for name, source in request.variables.items():
        if (
            gaps := blank & is_absent(find_column(original, source, name), name in request.flags)
        ).any():
            frame[name] = find_column(frame, name, name).mask(gaps)
    return replace(dataset, frames=Partitions([frame]))
