"""Solve the path and choose from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._correlation.base import WorkingCorrelation
from .._data.design import Design
from .._snmm.coefficients import Coefficients
from .._snmm.events import no_root
from .._utils.checks import Array
from . import criteria
from .groups import group_path
from .path import solve_path, solve_unpenalized, unit_free
from .problem import FitOptions, Problem
from .profiled import ProfiledEquations
from .solver import Solutions, Solver

CRITERIA = ("dric", "wald", "stepwise")
_NEWTON_STEPS = 30  # from the tangent at the full fit, three or four are usual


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
    def kept(self) -> Array:
        """The positions of the coefficients that were not dropped."""
        dropped = self.candidates[self.params[self.candidates] == 0]
        return np.delete(np.arange(len(self.params)), dropped)


def select(
    problem: Problem,
    working: WorkingCorrelation,
    options: FitOptions,
    weigh_evidence: Callable[[Array], criteria.Evidence],
    tick: Callable[[], None],
) -> Selection:
    """`weigh_evidence` is asked about the candidates if the criterion is not the DRIC."""
    products, table = working.products, working.products.coefficients
    unpenalized, candidates = split_candidates(table, options)
    groups = np.unique(table.columns[candidates], return_inverse=True)[1]
    if len(table.main) > 1:
        path, units = group_path(working, unpenalized, candidates, groups, options)
    else:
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
    if options.criterion == "stepwise" or not shrinks(problem.design):
        support = supports[chosen]
        if options.criterion == "stepwise":
            support = evidence.search(support, groups)
        fit = unpenalized_fit(
            problem, working, np.union1d(unpenalized, candidates[support]), options
        )
    return Selection(
        path, scores, chosen, fit, float(criteria.dric(products, fit)[0]), candidates, units
    )


def shrinks(design: Design) -> bool:
    """Whether the path's fits are exact, as in the published method, and not only its supports."""
    return design.link == "identity" and len(design.treatment_columns) == 1


def split_candidates(table: Coefficients, options: FitOptions) -> tuple[Array, Array]:
    """The positions that are always kept, and the others."""
    always = table.design.original.blip[list(options.unpenalized)]
    candidates = table.modifiers[~np.isin(table.columns[table.modifiers], always)]
    return np.delete(table.all, candidates), candidates


def without_path(
    problem: Problem, working: WorkingCorrelation, kept: Array, options: FitOptions
) -> Selection:
    """The unpenalized fit on the coefficients `kept`, as a path of one."""
    fit, products = unpenalized_fit(problem, working, kept, options), working.products
    dric, candidates = (
        criteria.dric(products, fit),
        split_candidates(products.coefficients, options)[1],
    )
    return Selection(fit, {"dric": dric}, 0, fit, dric.item(), candidates, np.ones(len(candidates)))


def _not_converged(what: str, options: FitOptions) -> RuntimeError:
    return RuntimeError(
        f"{what} converged in maxiter={options.maxiter} iterations. Raise maxiter, or use a "
        "simpler cov_struct."
    )


def unpenalized_fit(
    problem: Problem, working: WorkingCorrelation, kept: Array, options: FitOptions
) -> Solutions:
    """Plain G-estimation on the coefficients `kept`: Newton's method, one step if linear."""
    products, tangent = working.products, working
    for _ in range(_NEWTON_STEPS):
        fit = solve_unpenalized(tangent, kept, options.maxiter, options.tol)
        if not fit.converged[0]:
            raise _not_converged("No unpenalized fit", options)
        step = fit.params[0] - tangent.products.initial
        moved = (
            step @ products.variance[:-1, :-1] @ step / products.residual_variance(fit.params[0])
        )
        # The next step would be about the square of this one.
        if products.equation.linear or moved < options.tol**1.5:
            return fit
        tangent = problem.tangent(working, fit.params[0])
    raise no_root(products.coefficients, fit.params[0])


def without_penalty(
    problem: Problem, working: WorkingCorrelation, selection: Selection, options: FitOptions
) -> Selection:
    """The same selection, with the unpenalized fit on its terms."""
    fit = unpenalized_fit(problem, working, selection.kept, options)
    return replace(selection, fit=fit, dric=float(criteria.dric(working.products, fit)[0]))
