"""One fit, from the problem to its estimate."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._correlation.base import WorkingCorrelation
from .._correlation.held import Held
from .._selection import criteria
from .._selection.problem import FitOptions, Problem
from .._selection.select import Selection, select, unpenalized_fit
from .._utils.checks import Array
from .diagnostics import diagnose
from .estimate import Estimate
from .sandwich import Sandwich, check_subjects


def choose_model(
    working: WorkingCorrelation, options: FitOptions, tick: Callable[[], None] = lambda: None
) -> Selection:
    products = working.products
    if options.criterion == "dric":
        check_subjects(products.n_subjects, 1, "the DRIC and the sandwich covariance")
    else:
        check_subjects(
            products.n_subjects, len(products.coefficients.blip), f"criterion={options.criterion!r}"
        )
    return select(working, options, partial(_evidence, working, options), tick)


def _evidence(
    working: WorkingCorrelation, options: FitOptions, candidates: Array
) -> criteria.Evidence:
    products = working.products
    params, sandwich = fit_terms(products.coefficients.all, options, working)
    block = np.ix_(candidates, candidates)
    estimate, covariance = params[candidates], sandwich.covariance("bias_reduced")[block]
    if options.criterion == "wald":
        return criteria.wald(estimate, covariance, products.n_subjects)
    return criteria.stepwise(
        estimate, covariance, sandwich.homoskedastic()[block], products.n_subjects
    )


def fit_terms(
    kept: Array, options: FitOptions, working: WorkingCorrelation
) -> tuple[Array, Sandwich]:
    """The unpenalized fit on the coefficients `kept`, and its sandwich."""
    (params,) = unpenalized_fit(working, kept, options).params
    return params, Sandwich(working, params, kept)


def sandwich_at(working: WorkingCorrelation, selection: Selection, options: FitOptions) -> Sandwich:
    """The sandwich of the selected fit, with the ridge n q(|t|) / |t| that "paper" needs."""
    params, candidates, units = selection.params, selection.candidates, selection.units
    sizes = np.abs(params[candidates] * units)
    slopes = options.penalty.derivative(sizes[None], selection.fit.pen_wt[:, None])[0]
    ridge = np.zeros(len(params))
    ridge[candidates] = (
        working.products.n_subjects * units**2 * slopes / np.where(sizes > 0, sizes, np.inf)
    )
    return Sandwich(working, params, selection.kept, ridge=ridge[selection.kept])


def sandwich_of(problem: Problem, estimate: Estimate) -> Sandwich:
    return sandwich_at(problem.working(estimate.held), estimate.selection, estimate.options)


def conclude(
    problem: Problem,
    working: WorkingCorrelation,
    selection: Selection,
    options: FitOptions,
    refitted: bool = False,
) -> Estimate:
    """Add the covariance and the diagnostics to a selection. This is the last use of `working`."""
    products, table = problem.products, problem.products.coefficients
    sandwich = sandwich_at(working, selection, options)
    source = "known" if problem.options.known_scores else products.treatment_model.name
    return Estimate(
        design=problem.design,
        treatment_free=table.columns[table.treatment_free],
        propensity_columns=products.propensity_columns,
        options=options,
        selection=selection,
        covariances={options.cov_type: sandwich.covariance(options.cov_type)},
        scale=sandwich.scale,
        struct=working.fitted_struct(sandwich.dependence),
        struct_name=type(problem.options.struct).__name__,
        penalty_name=type(options.penalty).__name__,
        weighting=problem.options.weighting,
        propensity_source=source if problem.options.classifier is None else "cross-fitted",
        propensity_params=products.treatment_model.params
        if len(products.treatment_model.params)
        else None,
        means=products.means,
        n_subjects=products.n_subjects,
        visits=(int(np.min(products.sizes)), int(np.max(products.sizes))),
        findings=diagnose(problem, working, selection),
        refitted=refitted,
        held=isinstance(working, Held),
    )
