"""One fit, from the cohort to the chosen coefficients and their covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ._cohort import Cohort, prepare_cohort
from ._common import Array
from ._design.design import Design
from ._estimation import criteria
from ._estimation.equations import Equations
from ._estimation.path import solve_path, solve_unpenalized, unit_free
from ._estimation.penalties import Penalty
from ._estimation.solver import Solutions, Solver, Unsettled
from ._inference.sandwich import Sandwich, check_subjects
from ._panel import Panel
from ._partitions import Partitions
from ._working.base import Working
from ._working.choose import bind
from ._working.held import Held

T = TypeVar("T")
CRITERIA = ("dric", "wald", "stepwise")
Report = Callable[[str], None]


def silent(stage: str) -> None:
    """Report no progress."""


@dataclass(frozen=True, eq=False)
class Settings:
    """The model's choices that are not about columns. `struct` is never changed."""

    struct: Any
    weighting: str
    known_scores: bool
    classifier: Any


@dataclass(frozen=True, eq=False)
class Options:
    """The checked arguments of ``fit``. `unpenalized` indexes the blip's columns."""

    pen_wt: Array | None
    penalty: Penalty
    criterion: str
    cov_type: str
    standardize: bool
    unpenalized: tuple[int, ...]
    n_pen_wt: int
    maxiter: int
    tol: float


@dataclass(frozen=True, eq=False)
class Problem:
    """A design, its rows and its settings. The cohort is prepared once, when first needed."""

    design: Design
    panels: Partitions[Panel]
    settings: Settings

    @cached_property
    def cohort(self) -> Cohort:
        settings = self.settings
        return prepare_cohort(self.design, self.panels, settings.known_scores, settings.classifier)

    def working(self, held: bool = False) -> Working:
        """A new binding each time: a plug-in keeps state, which fits must not share."""
        working = bind(self.settings.struct, self.cohort, self.design, self.settings.weighting)
        return Held(working, self.cohort) if held and not working.constant else working

    def run(self, job: Callable[[Working], T], held: bool = False) -> T:
        """Run a job that iterates, and again with the structure held if that will not settle."""
        try:
            return job(self.working(held))
        except Unsettled:
            return job(self.working(held=True))

    def with_settings(self, **changes: Any) -> Problem:
        """The same cohort under another structure or weighting."""
        other = replace(self, settings=replace(self.settings, **changes))
        vars(other)["cohort"] = self.cohort
        return other


@dataclass(frozen=True, eq=False)
class Selection:
    """A path and the choice from it, on the stored scale.

    `scores` has the DRIC, and the other criterion if one was used. `fit`, a path of one, is the
    path's fit at `chosen`, or an unpenalized fit after a search or a refit. `units` turns the
    coefficients at the positions `candidates` into what the penalty acts on.
    """

    path: Solutions
    scores: dict[str, Array]
    chosen: int
    fit: Solutions
    dric: float
    candidates: Array
    units: Array

    @property
    def params(self) -> Array:
        return self.fit.params[0]

    @property
    def pen_wt(self) -> float:
        return float(self.fit.pen_wt[0])

    @property
    def kept(self) -> Array:
        """The positions of the coefficients that were not dropped."""
        dropped = self.candidates[self.params[self.candidates] == 0]
        return np.setdiff1d(np.arange(len(self.params)), dropped)


def select(
    problem: Problem, working: Working, options: Options, report: Report = silent
) -> Selection:
    """Solve the path and choose from it."""
    cohort, design = problem.cohort, problem.design
    layout, n_subjects = cohort.layout, cohort.n_subjects
    if options.criterion == "dric":
        check_subjects(n_subjects, 1, "the DRIC and the sandwich covariance")
    else:
        check_subjects(n_subjects, len(layout.blip), f"criterion={options.criterion!r}")
    candidates = np.delete(layout.blip_positions, [0, *options.unpenalized])
    free = np.setdiff1d(np.arange(layout.n_params), candidates)
    if options.standardize:
        units = unit_free(cohort, working, free, candidates)
    else:
        units = np.diag(design.unscale_params(layout))[candidates]
    equations = Equations(cohort, working, free, candidates, units)
    solver = Solver(
        equations, options.penalty, options.maxiter, options.tol, lambda: report("path")
    )
    path = solve_path(solver, options.pen_wt, options.n_pen_wt)
    if not path.converged.any():
        raise _not_converged("No penalty weight", options)

    scores = {"dric": _dric(problem, path)}
    supports, evidence = path.params[:, candidates] != 0, None
    if options.criterion != "dric":
        evidence = _evidence(cohort, working, candidates, options)
        scores[options.criterion] = evidence.scores(supports)
    scores = {name: np.where(path.converged, value, np.nan) for name, value in scores.items()}
    chosen = criteria.choose(path, scores[options.criterion])
    fit = path.take(np.array([chosen]))
    if evidence is not None and options.criterion == "stepwise":
        kept = np.union1d(free, candidates[evidence.search(supports[chosen])])
        fit = unpenalized_fit(cohort, working, kept, options)
    return Selection(path, scores, chosen, fit, float(_dric(problem, fit)[0]), candidates, units)


def _dric(problem: Problem, path: Solutions) -> Array:
    return criteria.dric(problem.cohort, path) + 2 * np.log(problem.design.outcome.scale)


def _evidence(
    cohort: Cohort, working: Working, candidates: Array, options: Options
) -> criteria.Evidence:
    params, sandwich = fit_terms(cohort, np.arange(cohort.layout.n_params), options, working)
    block = np.ix_(candidates, candidates)
    estimate, covariance = params[candidates], sandwich.covariance("bias_reduced")[block]
    if options.criterion == "wald":
        return criteria.wald(estimate, covariance, cohort.n_subjects)
    return criteria.stepwise(
        estimate, covariance, sandwich.homoskedastic()[block], cohort.n_subjects
    )


def _not_converged(what: str, options: Options) -> RuntimeError:
    return RuntimeError(
        f"{what} converged in maxiter={options.maxiter} iterations. Raise maxiter, or use a "
        "simpler cov_struct."
    )


def unpenalized_fit(cohort: Cohort, working: Working, kept: Array, options: Options) -> Solutions:
    fit = solve_unpenalized(cohort, working, kept, options.maxiter, options.tol)
    if not fit.converged[0]:
        raise _not_converged("No unpenalized fit", options)
    return fit


def fit_terms(
    cohort: Cohort, kept: Array, options: Options, working: Working
) -> tuple[Array, Sandwich]:
    """The unpenalized fit on the coefficients `kept`, and its sandwich."""
    (params,) = unpenalized_fit(cohort, working, kept, options).params
    return params, Sandwich(cohort, working, params, kept)


def reselect_unpenalized(
    problem: Problem, working: Working, selection: Selection, options: Options
) -> Selection:
    """The same selection, with the unpenalized fit on its terms."""
    fit = unpenalized_fit(problem.cohort, working, selection.kept, options)
    return replace(selection, fit=fit, dric=float(_dric(problem, fit)[0]))


def sandwich_at(
    cohort: Cohort, working: Working, selection: Selection, penalty: Penalty
) -> Sandwich:
    params, candidates, units = selection.params, selection.candidates, selection.units
    sizes = np.abs(params[candidates] * units)
    slopes = penalty.derivative(sizes[None], selection.fit.pen_wt[:, None])[0]
    ridge = np.zeros(len(params))
    ridge[candidates] = cohort.n_subjects * units**2 * slopes / np.where(sizes > 0, sizes, np.inf)
    return Sandwich(cohort, working, params, selection.kept, ridge=ridge[selection.kept])
