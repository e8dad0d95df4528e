"""The adaptive fit: revise the models, and search the candidates and their shapes."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._data.formula.columns import Column
from .._learning.nuisances import with_learned_terms
from .._learning.revising import with_modifiers, without_thin
from .._learning.shapes import worth_a_search
from .._selection.problem import FitOptions, Problem
from .._utils.checks import Array
from .evidence import TermEvidence
from .full import FIT_ERRORS, FullModel
from .sandwich import check_subjects


class Found(NamedTuple):
    """The model with every line and the selected shapes, and the positions to keep in it."""

    full: FullModel
    kept: Array
    evidence: TermEvidence


def search(
    problem: Problem, options: FitOptions, error_rate: float, fit_full: Callable[..., FullModel]
) -> Found:
    """`fit_full` is `full_model`, or its counterpart that pools the evidence of imputations."""
    problem = without_thin(problem)
    check_subjects(problem.products.n_subjects, len(problem.design.blip), "fit_adaptive")
    lines = fit_full(
        with_learned_terms(problem, options.flexible).safely_weighted(), options, held=True
    )
    kept = lines.candidates.search(lines.always, error_rate)
    if options.flexible:
        with suppress(*FIT_ERRORS):  # shapes that the data cannot carry are not on offer
            if columns := _screened(lines, kept, error_rate):
                return _with_shapes(lines, columns, error_rate, fit_full)
    return Found(lines, kept, lines.evidence(kept))


def _screened(lines: FullModel, kept: Array, error_rate: float) -> list[Column]:
    problem, sandwich, table = lines.problem, lines.sandwich, lines.problem.products.coefficients
    fit = (lines.params, sandwich.working.structure, sandwich.dependence)
    selected = table.columns[np.intersect1d(kept, table.modifiers)]
    shapes = worth_a_search(sandwich.working.panels, sandwich.equation, fit, selected, error_rate)
    # They may take half of the subjects that the lines have left over.
    room = (problem.products.n_subjects - len(problem.design.blip)) / 2
    sizes = np.cumsum([len(shape) * len(problem.design.treatment_columns) for shape in shapes])
    return [column for shape in shapes[: np.count_nonzero(sizes <= room)] for column in shape]


def _with_shapes(
    lines: FullModel, columns: list[Column], error_rate: float, fit_full: Callable[..., FullModel]
) -> Found:
    """The search among the lines and these shapes. Its model keeps only the shapes selected."""
    problem, options = lines.problem, lines.options
    wide = full = fit_full(with_modifiers(problem, columns), options, held=True)
    kept, table = (
        wide.candidates.search(wide.always, error_rate),
        wide.problem.products.coefficients,
    )
    chosen = [table.design.columns[k] for k in table.columns[kept[kept >= len(lines.params)]]]
    if not chosen:
        full = lines
    elif len(lines.params) + len(chosen) < len(table):
        narrower = problem.with_design(problem.design.extended(chosen, "blip"))
        full = fit_full(narrower, options, held=True)
    own = full.problem.products.coefficients
    evidence = wide.evidence(kept).among(set(own.terms[own.modifiers]))
    return Found(full, np.flatnonzero(np.isin(own.names, table.names[kept])), evidence)
