"""Learn the terms that the treatment-free model and the default propensity lack.

Each model gets the other's terms too. That double selection keeps a confounder that is clear in one
of them only. The terms that the outcome needs times the treatment make the flexible blip, which
serves the averages and is not reported.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from .._data.formula.columns import Column
from .._snmm.equation import Equation
from .._snmm.thin import without_events
from .._stage.stage import Stage
from .._utils.errors import EstimationError
from .._utils.partitions import Partitions
from .._utils.warnings import remark
from . import tuning
from .atoms import Atoms, Pieces
from .covariates import covariates_of
from .diffuse import diffuse_terms
from .forward import Forward
from .naming import column_of
from .propensity import lacking_terms, room_for_terms
from .sampling import systematic_sample
from .tails import tail_bends
from .timing import time_is_outcome

_MANY = 4 * tuning.MAX_TERMS  # the most that two searches and two blocks can find
_SPELLS = (
    "The gaps between visits follow the outcome, so the time may itself be an outcome, and it is "
    "not adjusted for. If treatment and outcome drift, put the visit's number in the formula."
)


def with_learned_terms(stage: Stage, flexible: bool) -> Stage:
    """Unless it is `flexible`, only the treatment-free model is learned."""
    products, table = stage.products, stage.products.coefficients
    share = max(tuning.LEARNING_ROWS / products.n_rows, tuning.LEAST_SUBJECTS / products.n_subjects)
    residuals = partial(products.equation.residuals, params=products.initial)
    panel = systematic_sample(products.panels, share, residuals)
    if stage.design.time is not None and time_is_outcome(panel, products.equation):
        stage = stage.with_design(replace(stage.design, time=None))
        stage = stage.noting(remark("time-is-outcome", _SPELLS))
    atoms = Atoms(covariates_of(stage.design, panel, table.columns[table.treatment_free]), panel)
    search = _outcome_search(products.equation, atoms, flexible)
    entries = search.grow()
    columns = _columns(stage, atoms, (entry.term for entry in entries))
    modifying = _columns(stage, atoms, (entry.term for entry in entries if entry.arm >= 0))
    # With few assigned units, only what the outcome clearly needs is worth its variance.
    spare = int(
        np.clip(room_for_terms(stage) - len(stage.design.original.propensity[1:]), 0, _MANY)
    )
    room = spare if flexible and stage.fits_propensity and not stage.settings.given_terms else 0
    found, sample = _propensity_terms(stage, atoms, columns, room)
    surprise = (sample.treated.panels.parts[0] if sample else panel).treatment_residual
    diffuse = _columns(stage, atoms, diffuse_terms(search, surprise))[:spare]
    columns = list(dict.fromkeys([*columns, *found, *diffuse]))
    is_whole = share >= 1 and not stage.panels.lazy
    if is_whole and sample and sample.design.learned("propensity") == columns:
        stage = sample  # which is the fit that is wanted
    else:
        stage = _with_most(stage, columns[:room], _in_propensity, "propensity")
    bends = tail_bends(stage) if flexible and spare else []
    columns = list(dict.fromkeys([*columns, *stage.design.learned("propensity"), *bends]))
    add = partial(_with_columns, modifying=[*modifying, *bends])
    return _with_most(stage, columns, add, "treatment-free")


def _columns(stage: Stage, atoms: Atoms, terms: Iterable[Pieces]) -> list[Column]:
    design = stage.design
    has_intercept = any(not design.columns[k].parts for k in design.treatment_free[:1])
    return [column_of(term, atoms.covariates, has_intercept) for term in dict.fromkeys(terms)]


def _with_most(
    stage: Stage, columns: list[Column], add: Callable[[Stage, list[Column]], Stage], model: str
) -> Stage:
    """`add` the columns, or else the first half of them, and so on."""
    found = len(columns)
    while columns:
        try:
            return add(stage, columns)
        except EstimationError:  # as when a ratio has too few events, or a step separates the arms
            columns = columns[: len(columns) // 2]
            message = (
                f"The data could not support all {found} terms that were learned for the "
                f"{model} model, so it has {len(columns)} of them."
            )
            stage = stage.noting(remark(f"fewer-{model}-terms", message))
    return stage


def _outcome_search(equation: Equation, atoms: Atoms, flexible: bool) -> Forward:
    panel, roots = atoms.panel, np.sqrt(atoms.panel.weights)
    regression = equation.regression(panel)
    regression *= roots
    blip = (panel.treatment, panel.treatment_residual) if flexible else ()
    target = regression[-1].copy()  # a view would keep all of the regression in memory
    return Forward(atoms, regression[:-1], target, roots * equation.spreads(panel), *blip)


def _with_columns(stage: Stage, columns: list[Column], modifying: list[Column]) -> Stage:
    design = stage.design.extended(columns, "treatment_free")
    panels = stage.treated.panels.map(design.complete)
    places = design.treatment_free[~np.isin(design.treatment_free, without_events(design, panels))]
    flexible_blip = tuple(int(k) for k in places if design.columns[k] in modifying)
    design = replace(design, treatment_free=places, flexible_blip=flexible_blip)
    return stage.with_rows(design, panels).checked()


def _in_propensity(stage: Stage, columns: list[Column]) -> Stage:
    wider = stage.with_design(stage.design.extended(columns, "propensity"))
    _ = wider.treated  # raises now if it cannot be fitted
    return wider


def _propensity_terms(
    stage: Stage, atoms: Atoms, given: list[Column], room: int
) -> tuple[list[Column], Stage | None]:
    """What the propensity lacks beside the `given` terms, and its last fit to the sample."""
    panel, places, found = atoms.panel, stage.treated.propensity_columns, list[Column]()
    is_dose, fitted = stage.design.treatment.kind == "dose", None
    sample = stage.with_rows(stage.design, Partitions([panel]))
    for _ in range(tuning.REFITS if room > len(given) else 0):
        if given or found:
            try:
                fitted = _in_propensity(sample, [*given, *found])
            except EstimationError:  # the fit to all rows will say so
                break
            (panel,), places = fitted.treated.panels.parts, fitted.treated.propensity_columns
        if not (new := _columns(stage, atoms, lacking_terms(atoms, panel, places, is_dose))):
            break
        found = list(dict.fromkeys([*found, *new]))[: tuning.MAX_TERMS]
    return found, fitted
