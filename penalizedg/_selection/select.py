"""Solve the path and choose from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._correlation.base import WorkingCorrelation
from .._utils.checks import Array
from . import criteria
from .path import solve_path, solve_unpenalized, unit_free
from .problem import FitOptions
from .profiled import ProfiledEquations
from .solver import Solutions, Solver

CRITERIA = ("dric", "wald", "stepwise")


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
    working: WorkingCorrelation,
    options: FitOptions,
    weigh_evidence: Callable[[Array], criteria.Evidence],
    tick: Callable[[], None],
) -> Selection:
    """`weigh_evidence` is asked about the candidates if the criterion is not the DRIC."""
    products, table = working.products, working.products.coefficients
    candidates = np.setdiff1d(table.modifiers, table.blip[list(options.unpenalized)])
    unpenalized = np.setdiff1d(table.all, candidates)
    if options.standardize:
        units = unit_free(working, unpenalized, candidates)
    else:
        units = np.diag(table.unscale)[candidates]
    equations = ProfiledEquations(working, unpenalized, candidates, units)
    solver = Solver(equations, options.penalty, options.maxiter, options.tol, tick)
    path = solve_path(solver, options.pen_wt, options.n_pen_wt)
    if not path.converged.any():
        raise _not_converged("No penalty weight", options)

    scores = {"dric": criteria.dric(products, path)}
    supports = path.params[:, candidates] != 0
    if options.criterion != "dric":
        evidence = weigh_evidence(candidates)
        scores[options.criterion] = evidence.scores(supports)
    scores = {name: np.where(path.converged, value, np.nan) for name, value in scores.items()}
    chosen = criteria.choose(path, scores[options.criterion])
    fit = path.take(np.array([chosen]))
    if options.criterion == "stepwise":
        kept = np.union1d(unpenalized, candidates[evidence.search(supports[chosen])])
        fit = unpenalized_fit(working, kept, options)
    return Selection(
        path, scores, chosen, fit, float(criteria.dric(products, fit)[0]), candidates, units
    )


def _not_converged(what: str, options: FitOptions) -> RuntimeError:
    return RuntimeError(
        f"{what} converged in maxiter={options.maxiter} iterations. Raise maxiter, or use a "
        "simpler cov_struct."
    )


def unpenalized_fit(working: WorkingCorrelation, kept: Array, options: FitOptions) -> Solutions:
    fit = solve_unpenalized(working, kept, options.maxiter, options.tol)
    if not fit.converged[0]:
        raise _not_converged("No unpenalized fit", options)
    return fit


def without_penalty(
    working: WorkingCorrelation, selection: Selection, options: FitOptions
) -> Selection:
    """The same selection, with the unpenalized fit on its terms."""
    fit = unpenalized_fit(working, selection.kept, options)
    return replace(selection, fit=fit, dric=float(criteria.dric(working.products, fit)[0]))
