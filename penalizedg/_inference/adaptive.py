"""The adaptive fit: revise the models, and search the candidates and their shapes."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._learning.nuisances import with_learned_terms
from .._learning.revising import with_modifiers, without_thin
from .._learning.shapes import near_their_price
from .._selection.problem import FitOptions, Problem
from .._utils.checks import Array
from .evidence import TermEvidence
from .full import FIT_ERRORS, FullModel, full_model
from .sandwich import check_subjects


class Found(NamedTuple):
    """The model with every line and the selected shapes, and the positions to keep in it."""

    full: FullModel
    kept: Array
    evidence: TermEvidence


def search(problem: Problem, options: FitOptions, error_rate: float) -> Found:
    problem = without_thin(problem)
    check_subjects(problem.products.n_subjects, len(problem.design.blip), "fit_adaptive")
    lines = full_model(
        with_learned_terms(problem, options.flexible).safely_weighted(), options, held=True
    )
    if options.flexible:
        with suppress(*FIT_ERRORS):  # shapes that the data cannot carry are not on offer
            if found := _with_shapes(lines, error_rate):
                return found
    kept = lines.candidates.search(lines.always, error_rate)
    return Found(lines, kept, lines.evidence(kept))


def _with_shapes(lines: FullModel, error_rate: float) -> Found | None:
    """The search among the lines and the screened shapes, if it keeps any of those."""
    problem, sandwich = lines.problem, lines.sandwich
    fit = (lines.params, sandwich.working.structure, sandwich.dependence)
    shapes = near_their_price(sandwich.working.panels, sandwich.equation, fit, error_rate)
    # They may take half of the subjects that the lines have left over.
    room = (problem.products.n_subjects - len(problem.design.blip)) / 2
    sizes = np.cumsum([len(shape) * len(problem.design.treatment_columns) for shape in shapes])
    if not (
        columns := [
            column for shape in shapes[: np.count_nonzero(sizes <= room)] for column in shape
        ]
    ):
        return None
    wide = full = full_model(with_modifiers(problem, columns), lines.options, held=True)
    kept, table = (
        wide.candidates.search(wide.always, error_rate),
        wide.problem.products.coefficients,
    )
    evidence, names = wide.evidence(kept), table.names[kept]
    chosen = [table.design.columns[k] for k in table.columns[kept[kept >= len(lines.params)]]]
    if not chosen:
        return None
    if len(lines.params) + len(chosen) < len(table):
        full = full_model(
            problem.with_design(problem.design.extended(chosen, "blip")), lines.options, held=True
        )
    kept = np.flatnonzero(np.isin(full.problem.products.coefficients.names, names))
    shown = {
        *full.problem.products.coefficients.terms[full.problem.products.coefficients.modifiers]
    }
    return Found(full, kept, evidence.among(shown))
