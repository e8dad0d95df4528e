"""The rows of a study as changes since the visit before, and which of those are compared.

    Y[j] - Y[j - 1] = what it would have been untreated + A[j] H[j] psi

A lasting trait cancels. The change still holds the previous covariates and the waning of earlier
treatments' effects, so F and the propensity get those, and an effect for each period. Summed over a
course the changes give Y[j + l] - Y[j - 1], which is how every later question gets its target.

Every row stays in the panel. It is `measured` if it has a change that a course may run through, and
`eligible` if that change is compared with others to estimate the blip.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._attendance.visits import departures_from
from ..._data.build import Dataset
from ..._data.design import Design
from ..._data.formula.factors import Factor
from ..._data.panel import Panel, sum_chunks
from ..._data.reading.flow import Flow
from ..._dropout.fit_weights import averaging_one
from ..._snmm.course import has_started
from ..._stage.few_treated import rare_arms
from ..._study.timeline import MEASURED, MISSED
from ..._utils.checks import Array, quoted
from ..._utils.linalg import gram, independent_columns
from ..._utils.partitions import Partitions
from ..._utils.warnings import Finding, InputWarning, remark, warning
from ..resolve import StudyRows
from . import tuning
from .changes import PERIOD, SHARE, Added, Changes, plan_changes
from .periods import WHY, Clock, read_clock

# The steps that are added to the sample's flow. The first is how its name starts.
NO_HISTORY, STARTED, NOT_COMPARED = "without ", "already started", "at a time with no comparison"


def _check(dataset: Dataset) -> None:
    design = dataset.design
    if dataset.spec.request.time is None:
        raise ValueError(f"{WHY}, and gives each time its own effect, so it needs time=.")
    if not design.link.is_linear:
        raise ValueError(
            f"{WHY} by their difference, which removes a lasting trait only from differences in "
            "means. It cannot be used with link='log'."
        )
    if earlier := list(dict.fromkeys([*design.earlier_outcomes, *design.first_outcomes])):
        raise ValueError(
            f"{quoted(earlier)} is an earlier outcome. {WHY}, and adjusting for an earlier "
            "outcome brings back the bias from lasting traits. Leave it out, or drop assume=."
        )
    if design.study.pattern.is_kept:
        raise ValueError(
            f"The treatment {design.treatment.name!r} never changes within a subject, so parallel "
            "trends has no before and after to compare. If it marks a group that was treated from "
            "some time on, make it 0 before that time."
        )


def _treatment_ranges(panel: Panel, clock: Clock) -> Array:
    """In each period's eligible rows, the most of each treatment column and of its negative."""
    rows, signed = panel.is_eligible, np.vstack([panel.treatment, -panel.treatment])
    most = np.full((len(clock.edges), len(signed)), -np.inf)
    np.maximum.at(most, clock.period(panel)[rows], signed[:, rows].T)
    return most


def _in_periods(panel: Panel, clock: Clock, compared: Array, passable: Array) -> Panel:
    period = clock.period(panel)
    measured = np.where(panel.is_measured & passable[period], MEASURED, MISSED).astype(np.int8)
    return replace(panel, eligible=panel.is_eligible & compared[period], measured=measured)


def _where_compared(changes: Changes, panels: Partitions[Panel]) -> Partitions[Panel]:
    """A period in which all have the same treatment says nothing of its effect.

    A course may run through it only if it leaves no effect to take off or to add: before any
    comparison, or when nobody starts a treatment that never stops. So an event study ends where the
    last of the untreated start.
    """
    most, negated = np.hsplit(np.max(panels.gather(_treatment_ranges, changes.clock), axis=0), 2)
    compared = (most > -negated).any(axis=1)
    if not compared.any():
        raise ValueError(
            f"{WHY}, but at no time do those who were seen at the {changes.depth} visit(s) before "
            f"differ in {changes.design.treatment.name!r}. If all start together, the effect "
            "cannot be told from that of the time."
        )
    passable = compared | (np.cumsum(compared) == 0)
    if changes.resting is not None:
        passable |= (most == changes.resting.T).all(axis=1)
    return panels.map(_in_periods, changes.clock, compared, passable)


def _stays(panel: Panel, changes: Changes) -> tuple[Array, Array]:
    """The rows and the subjects at first, and after each reason for leaving rows out."""
    has_history = changes.known_lags(panel) >= changes.depth
    started = False if changes.resting is None else has_started(panel, changes.resting)
    rows = [np.ones(panel.n_rows), has_history, has_history > started, panel.is_eligible]
    kept = np.array(rows, dtype=float)
    return np.count_nonzero(kept, axis=1), np.count_nonzero(panel.subject_sums(kept), axis=1)


def _flow(changes: Changes, panels: Partitions[Panel]) -> Flow:
    flow, visits = changes.design.flow, ("the visit", "the two visits")[changes.depth - 1]
    steps = (f"{NO_HISTORY}{visits} before", STARTED, NOT_COMPARED)
    lost = -np.diff(panels.total(_stays, changes)).T
    return Flow(flow.lost | dict(zip(steps, map(tuple, lost.tolist()), strict=True)), flow.missing)


def _findings(changes: Changes, departures: Array, chances: Array) -> Iterator[Finding]:
    treatment = changes.design.treatment
    if changes.resting is not None:
        yield remark(
            "never-stops",
            "The treatment never stops, so each effect is that of starting it and staying on it. "
            "Those who start are compared with those who have not yet started; "
            "event_study() follows them over the next visits.",
        )
    if treatment.kind == "dose":
        return
    usual = int(departures.argmax())
    if changes.resting is not None and usual:
        yield remark(
            "starts-from-another-arm",
            f"Subjects start from {treatment.labels[usual]}, which is not the reference. For the "
            "effect among those who start, which is what parallel trends identify, make it the "
            f"reference: C({treatment.name}, Treatment({treatment.levels[usual]!r})).",
        )
    stops, could_stop = (np.delete(each, usual).sum() for each in (departures, chances))
    if 0 < stops < tuning.FEW_STOPS * min(departures.sum(), could_stop):
        yield warning(
            InputWarning,
            "seldom-stops",
            f"The treatment seldom stops or switches ({stops:,.0f} of its {departures.sum():,.0f} "
            "changes). The effects are then those of one visit's treatment, and for those who go "
            "on with it they rest on the few who do not. For the effect of starting, and an event "
            "study, code each subject as treated from their start on.",
        )


def _eligible_squares(chunk: Panel) -> Array:
    return gram(np.vstack([np.ones(chunk.n_rows), chunk.columns]), 1.0 * chunk.is_eligible)


def _needed(design: Design, panels: Partitions[Panel]) -> Array:
    """Which of the added columns neither the two models nor each other span already."""
    squares = sum_chunks(panels, _eligible_squares)
    present = 1 + np.intersect1d(design.treatment_free, design.propensity)
    order = np.r_[present, 1 + len(design.columns) : len(squares)]
    return np.flatnonzero(independent_columns(squares[np.ix_(order, order)])[len(present) :])


def _with_terms(changes: Changes, added: list[Added], fits_propensity: bool) -> Design:
    design = changes.design
    places = len(design.columns) + np.arange(len(added))
    factors = {c.codes[0]: Factor(c.codes[0], variables, is_column=False) for c, variables in added}
    periods = {PERIOD: list(range(1, len(changes.clock.edges) + 1))} if PERIOD in factors else {}
    identification = replace(design.study.identification, added=tuple(factors))  # type: ignore[type-var]
    return replace(
        design.with_study(identification=identification),
        factors=design.factors | factors,
        levels=design.levels | periods,
        outcome=replace(design.outcome, centre=0.0),
        columns=[*design.columns, *(term.column for term in added)],
        treatment_free=np.append(design.treatment_free, places),
        propensity=np.append(design.propensity, places) if fits_propensity else design.propensity,
        not_rowwise=[*design.not_rowwise, *factors],
    )


def _for_few_starts(design: Design, panels: Partitions[Panel]) -> Design:
    """A covariate would often tell a few starters from all the rest, and the fit would stop."""
    if (
        design.study.fitted_start is None
        or rare_arms(panels, design.treatment.kind == "dose") is None
    ):
        return design
    terms = (design.columns[k].term for k in design.propensity)
    is_kept = [term in ("Intercept", PERIOD) or term.startswith(SHARE) for term in terms]
    if all(is_kept):
        return design
    message = (
        "So few start that the propensity has only the periods. The outcome's model has the rest."
    )
    findings = [*design.findings, remark("small-propensity", message)]
    return replace(design, propensity=design.propensity[is_kept], findings=findings)


def _only(panel: Panel, places: Array) -> Panel:
    return replace(panel, columns=panel.columns[places])


def _counted(panel: Panel) -> Panel:
    rows = panel.take_rows(panel.is_eligible & panel.is_measured)
    return replace(rows, eligible=None, measured=None)


def _n_counted(panel: Panel) -> int:
    return int(np.count_nonzero(panel.is_eligible & panel.is_measured))


def differenced(datasets: list[Dataset]) -> list[StudyRows]:
    """Each version of the data as changes, all with the design that the first one calls for."""
    _check(first := datasets[0])
    written = first.design
    clock, times = read_clock(first.panels)
    changes = plan_changes(written, first.panels, clock, times, written.study.fitted_start)
    versions = [_where_compared(changes, changes.of(d.panels)) for d in datasets]
    needed, offered = _needed(written, versions[0]), list(changes.terms())
    is_default = first.spec.formulas.propensity is None and not first.spec.request.propensity_scores
    departures, chances = first.panels.total(departures_from, written.treatment.kind == "dose")
    design = replace(
        _with_terms(changes, [offered[k] for k in needed], fits_propensity=is_default),
        flow=_flow(changes, versions[0]),
        findings=[*written.findings, *_findings(changes, departures, chances)],
        n_rows=versions[0].total(_n_counted),
    )
    if is_default:
        design = _for_few_starts(design, versions[0].map(_counted))
    places, found = np.r_[: len(written.columns), len(written.columns) + needed], []
    for dataset, panels in zip(datasets, versions, strict=True):
        course = dataset.with_panels(panels.map(_only, places), design)
        fitted = course.with_panels(averaging_one(course.panels.map(_counted)))
        found.append(StudyRows(fitted, course))
    return found
