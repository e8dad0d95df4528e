"""From the rows as read to a study: who died, what ends follow-up, and what predicts attendance."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.build import Dataset
from .._data.design import Design, FollowUp
from .._data.panel import Panel
from .._data.reading.frames import select_rows
from .._data.reading.rows import Request
from .._snmm.course import changes_of
from .._utils.checks import known
from .._utils.warnings import remark
from .endings import ends_follow_up, row_order, with_deaths, with_events
from .model import averaging_one, weighed
from .predictors import read_predictors, with_default_predictors, with_written_predictors
from .schedule import scheduled
from .trends import PARALLEL_TRENDS, differenced
from .unmeasured import with_panels, with_unmeasured

UNPLANNED = "unplanned-outcomes"  # the remark that some treatments have no outcome planned


class Study(NamedTuple):
    """The rows that one visit's effect is fitted on, and those of a course if there are more."""

    dataset: Dataset
    whole: Dataset | None


def _n_unplanned(panel: Panel) -> int:
    return int(np.count_nonzero(known(panel.measured) == 0))


def _attended(panel: Panel) -> Panel:
    return panel.take_rows(known(panel.measured) >= 0)


def _counted(panel: Panel) -> Panel:
    rows = panel.take_rows(panel.is_eligible & panel.is_measured)
    return replace(rows, eligible=None, measured=None)


def _n_counted(panel: Panel) -> int:
    return int(np.count_nonzero(panel.is_eligible & panel.is_measured))


def _name(column: Any) -> str | None:
    return column if isinstance(column, str) else None


def _n_late(pair: tuple[pd.DataFrame, Panel], request: Request) -> int:
    """The subjects whose first row in the subset was not used."""
    frame, panel = pair
    subjects, order = row_order(frame, request.groups, request.time)
    inside = (
        np.ones(len(frame), bool) if request.subset is None else select_rows(frame, request.subset)
    )
    firsts, earliest = panel.source_rows[panel.starts[:-1]], np.full(len(frame) + 1, np.inf)
    np.minimum.at(earliest, subjects[inside], order[inside])
    return int(np.count_nonzero(order[firsts] > earliest[subjects[firsts]]))


def _followed(dataset: Dataset, namespace: Any) -> Dataset:
    design, panels, request = dataset.design, dataset.panels, dataset.spec.request
    if request.death is not None:
        roles = (request.groups, request.time, request.death)
        panels = dataset.frames.pair(panels).map(with_deaths, *roles)
    if is_terminal := ends_follow_up(design, panels):
        panels = panels.map(with_events, design)
    terms: tuple[str, ...] = ()
    if request.dropout is True:
        panels, terms = with_default_predictors(design, scheduled(panels))
    elif request.dropout:
        roles = (request.groups, request.time, request.subset)
        _, read, terms = read_predictors(
            request.dropout, dataset.frames.parts[0], namespace, *roles
        )
        panels = panels.map(with_written_predictors, read)
    follow_up = FollowUp(
        groups=_name(request.groups),
        time=_name(request.time),
        death=None if request.death is None else _name(request.death) or "death",
        is_terminal=is_terminal,
        dropout=request.dropout,
        predictors=terms,
        n_late=dataset.frames.pair(panels).total(_n_late, request) if design.n_missing else 0,
    )
    return with_panels(replace(dataset, design=replace(design, attendance=follow_up)), panels)


def _noting_unplanned(study: Study) -> Study:
    if study.whole is None or not (count := study.whole.panels.total(_n_unplanned)):
        return study
    if not changes_of(study.whole.panels).n_changes:  # then one visit's effect is the course's
        return study
    message = (
        f"No outcome was planned at the visits of {count:,} rows. The fit gives the effect of "
        "treatment at a visit that has one. For the whole course, use compare_strategies() or "
        "treatment_rule(horizon=)."
    )
    design = study.dataset.design
    design = replace(design, findings=[*design.findings, remark(UNPLANNED, message)])
    return study._replace(dataset=replace(study.dataset, design=design))


def _study(dataset: Dataset, whole: Dataset | None, namespace: Any) -> Study:
    request = dataset.spec.request
    if whole is None or (request.dropout and not whole.panels.total(_n_unplanned)):
        return Study(
            _weighed(_followed(dataset, namespace)), None
        )  # a blank outcome is a missed visit
    elif not request.dropout:
        return Study(_followed(dataset, namespace), _followed(whole, namespace))
    else:
        whole = _followed(with_panels(whole, whole.panels.map(_attended)), namespace)
    # The weights for dropout come from every visit, so the fit keeps them all, some with no weight.
    whole = _weighed(whole)
    return Study(_counting(whole, dataset.design), whole)


def _of_changes(whole: Dataset) -> Study:
    if whole.design.attendance.dropout:
        return Study(_counting(whole := _weighed(whole), whole.design), whole)
    counted = with_panels(whole, averaging_one(whole.panels.map(_counted)))
    return Study(_counting(counted, whole.design), whole)


def _weighed(dataset: Dataset) -> Dataset:
    if not dataset.design.attendance.dropout:
        return dataset
    return replace(dataset, panels=weighed(dataset.design, dataset.panels))


def _counting(dataset: Dataset, read: Design) -> Dataset:
    """The design counts the rows that have weight, and tells of the gaps in the rows as `read`."""
    n_rows, gaps = dataset.panels.total(_n_counted), ("flow", "n_missing", "missing_in")
    facts = {name: getattr(read, name) for name in gaps}
    return replace(dataset, design=replace(dataset.design, n_rows=n_rows, **facts))


def studies(datasets: list[Dataset], namespace: Any) -> list[Study]:
    """One for each version of the data, all with the first one's designs."""
    if datasets[0].spec.request.assume == PARALLEL_TRENDS:
        return list(map(_of_changes, differenced([_followed(d, namespace) for d in datasets])))
    wholes: Any = with_unmeasured(datasets) or [None] * len(datasets)
    first, *others = (_study(*pair, namespace) for pair in zip(datasets, wholes, strict=True))
    first = _noting_unplanned(first)

    def alike(study: Study) -> Study:
        whole = study.whole and replace(study.whole, design=known(first.whole).design)
        return Study(replace(study.dataset, design=first.dataset.design), whole)

    return [first, *map(alike, others)]
