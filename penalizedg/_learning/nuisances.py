"""Learn the terms that the treatment-free model and the default propensity lack.

Each model gets the other's terms too. That double selection keeps a confounder that is clear in one
of them only. The terms that the outcome needs times the treatment make the flexible blip, which
serves the averages and is not reported.
"""

from dataclasses import replace

import numpy as np

from .._data.formula.columns import Column
from .._data.panel import sample_subjects
from .._snmm.equation import Equation
from .._snmm.thin import without_events
from .._stage.stage import Stage
from .._utils.errors import EstimationError
from .._utils.partitions import Partitions
from .._utils.warnings import remark
from . import tuning
from .atoms import Atoms
from .forward import Forward


def with_learned_terms(stage: Stage, flexible: bool) -> Stage:
    """Unless it is `flexible`, only the treatment-free model is learned."""
    stage, columns, modifying = _learned(stage, flexible)
    found = len(columns)
    while columns:
        try:
            return _with_columns(stage, columns, modifying)
        except EstimationError:  # as when a ratio has too few events for so many terms
            columns = columns[: len(columns) // 2]
            message = (
                f"The data could not support all {found} terms that were learned for the "
                f"treatment-free model, so it has {len(columns)} of them."
            )
            stage = stage.noting(remark("fewer-learned-terms", message))
    return stage


def _learned(stage: Stage, flexible: bool) -> tuple[Stage, list[Column], list[Column]]:
    """The stage with its new propensity, the terms for the outcome, and those that modify."""
    products, design, table = stage.products, stage.design, stage.products.coefficients
    share = max(tuning.LEARNING_ROWS / products.n_rows, tuning.LEAST_SUBJECTS / products.n_subjects)
    atoms = Atoms(
        design, sample_subjects(products.panels, share), table.columns[table.treatment_free]
    )
    entries = _outcome_search(products.equation, atoms, flexible).grow()
    columns = [atoms.column(entry.term) for entry in entries]
    modifying = [column for column, entry in zip(columns, entries, strict=True) if entry.arm >= 0]
    if flexible and stage.fits_propensity and not stage.settings.given_terms:
        design = design.extended([*_propensity_terms(stage, atoms), *columns], "propensity")
        if len(design.propensity) > len(stage.design.propensity):
            stage = stage.with_design(design)
    return stage, list(dict.fromkeys([*columns, *design.learned("propensity")])), modifying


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


def _propensity_terms(stage: Stage, atoms: Atoms) -> list[Column]:
    """Grow each treatment column's working regression, where a row has the weight pi (1 - pi)."""
    panel, places, found = atoms.panel, stage.treated.propensity_columns, list[Column]()
    for _ in range(tuning.REFITS):
        assert panel.propensity is not None
        new, is_dose = [], stage.design.treatment.kind == "dose"
        for expected, surprise in zip(panel.propensity, panel.treatment_residual, strict=True):
            spreads = np.sqrt(
                np.maximum(expected * (1 - expected), tuning.LEAST_VARIANCE * np.mean(surprise**2))
            )
            spreads = np.ones(panel.n_rows) if is_dose else spreads
            roots = np.sqrt(panel.weights) * spreads
            target = surprise * roots / spreads**2
            entries = Forward(atoms, panel.columns[places] * roots, target, roots).grow()
            new += [atoms.column(entry.term) for entry in entries]
        found = list(dict.fromkeys([*found, *new]))[: tuning.MAX_TERMS]
        if not new or is_dose:
            break
        design = stage.design.extended(found, "propensity")
        treated = Stage(design, Partitions([design.complete(atoms.panel)]), stage.settings).treated
        (panel,), places = treated.panels.parts, treated.propensity_columns
    return found
