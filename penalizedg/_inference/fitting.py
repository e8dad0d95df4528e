"""One fit, from the problem to its estimate."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._correlation.autoregressive import AutoregressiveStructure
from .._correlation.base import WorkingCorrelation
from .._correlation.held import Held
from .._learning.revising import with_expected_powers
from .._selection import criteria
from .._selection.problem import FitOptions, Problem
from .._selection.select import Selection, select, split_candidates, without_path, without_penalty
from .._utils.checks import Array
from .adaptive import search
from .diagnostics import diagnose, dropped_modifiers
from .estimate import Estimate
from .evidence import TermEvidence, may_have_missed
from .full import FIT_ERRORS, FullModel, fit_terms, full_model
from .sandwich import Sandwich, check_subjects


@dataclass(frozen=True, eq=False)
class Choice:
    """A selection with what it was made on. An adaptive fit has its `full` model and `evidence`."""

    problem: Problem
    options: FitOptions
    working: WorkingCorrelation
    selection: Selection
    full: FullModel | None = None
    refitted: bool = False
    evidence: TermEvidence | None = None

    @property
    def held(self) -> bool:
        return isinstance(self.working, Held)

    @cached_property
    def full_model(self) -> FullModel:
        job = partial(FullModel, self.problem, self.options)
        return self.full or self.problem.run(job, self.held, self.working)

    def refit(self) -> "Choice":
        def job(working: WorkingCorrelation) -> Choice:
            selection = without_penalty(self.problem, working, self.selection, self.options)
            return replace(self, working=working, selection=selection, refitted=True)

        return self.problem.run(job, self.held, self.working)


def choose_model(
    problem: Problem,
    options: FitOptions,
    tick: Callable[[], None] = lambda: None,
    fit_full: Callable[..., FullModel] = full_model,
) -> Choice:
    """Select by the method that `options` describes. A search has its evidence from `fit_full`."""
    problem = with_expected_powers(problem)
    if options.error_rate is not None:
        full, kept, evidence = search(problem, options, options.error_rate, fit_full)
        selection = without_path(full.problem, full.working, kept, options)
        return Choice(full.problem, options, full.working, selection, full, evidence=evidence)
    n_subjects, n_blip = problem.products.n_subjects, len(problem.design.blip)
    if options.criterion == "dric":
        check_subjects(n_subjects, 1, "the DRIC and the sandwich covariance")
    else:
        check_subjects(problem.products.n_units, n_blip, f"criterion={options.criterion!r}")

    def job(working: WorkingCorrelation) -> Choice:
        weigh = partial(_weigh, problem, working, options)
        return Choice(problem, options, working, select(problem, working, options, weigh, tick))

    return problem.run(job)


def _weigh(
    problem: Problem, working: WorkingCorrelation, options: FitOptions, candidates: Array
) -> criteria.Evidence:
    n_units, block = problem.products.n_units, np.ix_(candidates, candidates)
    params, sandwich = fit_terms(problem, problem.products.coefficients.all, options, working)
    estimate, covariance = params[candidates], sandwich.covariance("bias_reduced")[block]
    if options.criterion == "wald":
        return criteria.wald(estimate, covariance, n_units)
    shape = sandwich.homoskedastic()[block]
    if problem.products.is_clustered:
        shape = criteria.with_variances(shape, covariance)
    return criteria.stepwise(estimate, covariance, shape, n_units)


def _ridge(selection: Selection, options: FitOptions, n_subjects: int) -> Array:
    """n q(|t|) / |t| for each kept coefficient, which "paper" adds to its bread."""
    params, candidates, units = selection.params, selection.candidates, selection.units
    sizes = np.abs(params[candidates] * units)
    slopes = options.penalty.derivative(sizes[None], selection.fit.pen_wt[:, None])[0]
    ridge = np.zeros(len(params))
    ridge[candidates] = n_subjects * units**2 * slopes / np.where(sizes > 0, sizes, np.inf)
    return ridge[selection.kept]


def choice_of(problem: Problem, estimate: Estimate) -> Choice:
    working = problem.working(estimate.held)
    choice = Choice(problem, estimate.options, working, estimate.selection, None, estimate.refitted)
    return replace(choice, evidence=estimate.from_full_model.get("evidence"))


def sandwich_of(problem: Problem, estimate: Estimate) -> Sandwich:
    params, kept = estimate.selection.params, estimate.selection.kept
    return Sandwich(problem.tangent(problem.working(estimate.held), params), params, kept)


def covariance_of(problem: Problem, estimate: Estimate, cov_type: str) -> Array:
    ridge = _ridge(estimate.selection, estimate.options, estimate.n_subjects)
    return sandwich_of(problem, estimate).covariance(cov_type, ridge)


def _sandwich_and_evidence(choice: Choice) -> tuple[Sandwich, TermEvidence | None]:
    """The selected fit's sandwich, and the evidence if it is at hand or a screen calls for it."""
    problem, params, kept = choice.problem, choice.selection.params, choice.selection.kept
    working, table = problem.tangent(choice.working, params), problem.products.coefficients
    if choice.options.is_adaptive:
        return Sandwich(working, params, kept), choice.evidence
    if len(kept) == len(table) or problem.products.n_subjects <= len(table.blip):
        return Sandwich(working, params, kept), None
    wide, evidence = Sandwich(working, params, table.all), None
    with suppress(*FIT_ERRORS):
        if may_have_missed(wide, split_candidates(table, choice.options)[0], kept):
            evidence = choice.full_model.evidence(kept)
    return wide.within(kept), evidence


def _at_median_gap(sandwich: Sandwich) -> tuple[float, float] | None:
    structure = sandwich.working.structure
    if isinstance(structure, AutoregressiveStructure):
        return structure.at_median_gap(sandwich.dependence)
    return None


def conclude(choice: Choice) -> Estimate:
    """Add the covariance and the diagnostics. This is the last use of the choice's `working`."""
    problem, selection, options = choice.problem, choice.selection, choice.options
    products, table = problem.products, problem.products.coefficients
    sandwich, evidence = _sandwich_and_evidence(choice)
    ridge, model = _ridge(selection, options, products.n_subjects), products.treatment_model
    source = "known" if problem.options.known_scores else model.name
    # The adaptive fit holds its structure by design, and the sequential weighting often must.
    expected = options.is_adaptive or problem.weighting != "gee"
    findings = diagnose(problem, selection, options, choice.held and not expected)
    if evidence is not None and not options.is_adaptive:
        findings += dropped_modifiers(evidence)
    return Estimate(
        design=problem.design,
        treatment_free=table.columns[table.treatment_free],
        propensity_columns=products.propensity_columns,
        options=options,
        selection=selection,
        covariances={options.cov_type: sandwich.covariance(options.cov_type, ridge)},
        scale=sandwich.scale,
        struct=sandwich.working.fitted_struct(sandwich.dependence),
        struct_name=type(problem.options.struct).__name__,
        penalty_name=type(options.penalty).__name__,
        weighting=problem.weighting,
        propensity_source=source if problem.options.classifier is None else "cross-fitted",
        propensity_params=model.params if len(model.params) else None,
        means=products.means,
        n_subjects=products.n_subjects,
        visits=(int(np.min(products.sizes)), int(np.max(products.sizes))),
        findings=findings,
        refitted=choice.refitted,
        held=choice.held,
        from_full_model={} if evidence is None else {"evidence": evidence},
        at_median_gap=_at_median_gap(sandwich),
        n_clusters=products.n_units if products.is_clustered else None,
        df=max(products.effective_units - 1, 1) if products.is_clustered else np.inf,
    )
