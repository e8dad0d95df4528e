"""Each strategy's risk after each number of visits, for as long as the stages can be fitted."""

from collections.abc import Iterator
from functools import partial, reduce
from itertools import islice
from typing import Any

import numpy as np

from ..._snmm.treatment import with_reference
from ..._utils.checks import Array
from ..._utils.errors import EstimationError
from ..._utils.partitions import Partitions
from ..._utils.warnings import ExtrapolationWarning, Finding, warning
from ..courses.recursion import Recursion
from ..courses.windows import Windows
from ..estimates import Estimates
from .hazards import adjusted_hazards
from .recursion import Hazards, risks
from .rows import RiskRows
from .setup import terms_of

# One imputation's risks under some strategies, after 1 visit and more.
Curves = Iterator[list[Estimates]]


def _decisions(rows: RiskRows, assigned: Array) -> Array:
    return np.broadcast_to(assigned, rows.panel.treatment.shape)


def _spread(assigned: Array) -> float:
    return float(np.ptp(assigned, axis=1).sum()) if assigned.size else 0.0


def _with_decisions(hazards: Hazards, assigned: Partitions[Array] | None) -> Hazards:
    """A later risk jumps where the strategy's decision does, so the stages get that as a term."""
    if assigned is None or not assigned.total(_spread):
        return hazards
    decisions = hazards.rows.map(_decisions, assigned)
    rows = hazards.rows.map(RiskRows.beside, decisions).map(RiskRows.modified_by, decisions)
    return hazards._replace(rows=rows.persist())


def _n_units(windows: Windows) -> int:
    return int(np.count_nonzero(windows.panel.units.subject_sums(windows.panel.weights)))


def _curves(
    recursion: Recursion, version: int, assigned: dict[Any, Any]
) -> dict[tuple[Any, ...], Curves]:
    """By the names of the strategies that share their stages."""
    stage, windows = recursion.stages[version], recursion.windows[version]
    n_visits, n_units = len(recursion.is_planned), windows.total(_n_units)
    assigned = {name: each and each[version] for name, each in assigned.items()}
    hazards = adjusted_hazards(stage, windows, terms_of(stage.design, recursion.fitted), n_visits)
    run = partial(risks, n_units=n_units, planned=recursion.planned)
    if stage.design.study.pattern.has_fixed_arms:
        return {tuple(assigned): run(hazards, None, list(assigned.values()))}
    is_dose = stage.design.treatment.kind == "dose"
    return {
        (name,): run(hazards if is_dose else _with_decisions(hazards, each), each, [each])
        for name, each in assigned.items()
    }


def risk_curves(
    recursion: Recursion, assigned: dict[Any, Any], length: int
) -> tuple[dict[Any, list[Estimates]], list[int], list[Finding]]:
    """For each strategy and imputation, the risks up to `length` visits, or as far as all go.

    Also gives the visits that they are for, which are those with an outcome.
    """
    steps: dict[Any, list[list[Estimates]]] = {name: [] for name in assigned}
    findings = []
    for version in range(len(recursion.stages) if assigned else 0):
        for names, curves in _curves(recursion, version, assigned).items():
            found: list[list[Estimates]] = []
            try:
                for each in islice(curves, length):
                    found.append(each)
                    recursion.tick()
            except EstimationError as error:
                if not any(found):
                    raise
                length = len(found)
                message = f"The risks end after {length} visits. {error} Ask for no more."
                findings = [warning(ExtrapolationWarning, "risks-end", message)]
            for name, curve in zip(names, zip(*filter(None, found), strict=True), strict=True):
                steps[name].append(list(curve))
    visits = (1 + np.flatnonzero(recursion.planned[:length])).tolist()
    joined = {
        name: [reduce(Estimates.joined, curve[: len(visits)]) for curve in curves]
        for name, curves in steps.items()
    }
    return joined, visits, findings


def numbers_at_risk(windows: Windows, assigned: Array | None, size: int, is_kept: bool) -> Array:
    """At each visit, those who are seen; if arms are kept, those in the one `assigned`."""
    panel = windows.panel
    counted = panel.weights > 0
    if is_kept and assigned is not None:
        own = np.broadcast_to(with_reference(assigned).argmax(axis=0), panel.n_rows)
        counted &= panel.at_first(own) == with_reference(panel.treatment).argmax(axis=0)
    return np.bincount(panel.visits.number[counted], minlength=size)
