"""Visits that have a treatment and covariates, but no outcome.

One visit's effect does without them. A course of treatment runs through them, and they tell a
model of dropout who was there.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._data.build import Dataset, Specification, build_alike, build_dataset
from .._data.reading.cleaning import is_absent
from .._data.reading.frames import find_column
from .._data.reading.rows import Request, rows_with
from .._utils.partitions import Partitions
from .endings import counted_rows, with_outcomes_of


def _lacks_outcomes(dataset: Dataset) -> bool:
    return not dataset.design.flow.missing.keys().isdisjoint(dataset.spec.outcome_variables)


def _n_unmeasured(frame: pd.DataFrame, spec: Specification) -> int:
    request, outcome = spec.request, spec.outcome_variables
    has_others = rows_with(frame, request, (v for v in request.variables if v not in outcome))
    return int(np.sum(counted_rows(frame, spec) & has_others & ~rows_with(frame, request, outcome)))


def _filled(frame: pd.DataFrame, spec: Specification) -> pd.DataFrame:
    """Other rows' outcomes keep the blank rows in, and the outcome's scale as it is."""
    has_outcome = rows_with(frame, spec.request, spec.outcome_variables)
    taken = np.arange(len(frame))
    if len(usual := np.flatnonzero(has_outcome & counted_rows(frame, spec))):
        taken[~has_outcome] = np.resize(usual, np.count_nonzero(~has_outcome))
    return with_outcomes_of(frame, spec, taken)


def with_unmeasured(datasets: list[Dataset]) -> list[Dataset]:
    """Each version of the data with those visits too. Their outcomes there mean nothing."""
    first, spec = datasets[0], datasets[0].spec
    if not _lacks_outcomes(first) or not first.frames.total(_n_unmeasured, spec):
        return datasets
    filling = spec.with_columns(spec.outcome_variables)
    filled = [each.frames.map(_filled, spec).persist() for each in datasets]
    try:
        if len(filled) == 1:
            wider = [build_dataset(filled[0], filling)]
        else:
            wider = build_alike([each.parts[0] for each in filled], filling)
    except ValueError:  # such rows may hold anything, and then break a course as other gaps do
        return datasets
    if wider[0].design.treatment != first.design.treatment:
        return datasets
    return [
        replace(each, source=replace(given.source, rows=each.source.rows))
        for each, given in zip(wider, datasets, strict=True)
    ]


def with_unused_gaps(dataset: Dataset, original: pd.DataFrame, request: Request) -> Dataset:
    """A completed data set with its gaps again in the rows that have no outcome to impute from."""
    if not _lacks_outcomes(dataset):
        return dataset
    frame = dataset.frames.parts[0].copy(deep=False)
    is_blank = ~rows_with(frame, dataset.spec.request, dataset.spec.outcome_variables)
    for name, source in request.variables.items():
        gaps = is_blank & is_absent(find_column(original, source, name), name in request.flags)
        if gaps.any():
            frame[name] = find_column(frame, name, name).mask(gaps).array
    return replace(dataset, frames=Partitions([frame]))
