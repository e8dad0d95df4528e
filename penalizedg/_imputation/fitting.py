"""Select one model on the pooled evidence, fit it in each completed data set, and pool the fits.

All sets have one design, so their coefficients line up. The nuisance models' terms are learned, and
curves and products are screened, in one typical set. Every test and estimate comes from them all.
"""

import copy
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from .._inference.estimate import Estimate, Imputations
from .._inference.fitting import choose_model, conclude
from .._inference.full import FullModel, full_model
from .._learning.revising import without_thin
from .._selection.problem import FitOptions, Problem
from .._selection.select import without_path
from .._snmm.thin import without_events
from .._utils.pooling import total_covariance
from .._utils.warnings import Finding
from .evidence import PooledModel

_OPENING = 3  # words that tell one kind of finding from another; later ones vary with the data


def usual_findings(each: Sequence[Sequence[Finding]]) -> list[Finding]:
    """What half of the sets or more found, once, in the words of the first that found it."""

    def kind(finding: Finding) -> tuple[str, ...]:
        return finding.category, *re.sub(r"[\d,.]+|s\b", "", finding.message).split()[:_OPENING]

    counts = Counter(own for found in each for own in set(map(kind, found)))
    usual: list[Finding] = []
    for found in each:
        known = set(map(kind, usual))
        usual += [f for f in found if kind(f) not in known and 2 * counts[kind(f)] >= len(each)]
    return usual


class _Sets:
    """The sets' problems. Each keeps its propensities for as long as their model is the same."""

    def __init__(self, problems: list[Problem], tick: Callable[[], Any]) -> None:
        self.problems, self.tick = problems, tick
        # The middle one by a measure of its values, so that the order of the sets does not matter.
        sizes = [np.sum(problem.panels.parts[0].columns ** 2) for problem in problems]
        self.typical = int(np.argsort(sizes, kind="stable")[len(sizes) // 2])
        # A column is thin if it is so in any set: one such fit would spoil the pooled covariance.
        design = problems[0].design
        for problem in problems:
            design = without_thin(_under(problem, design)).design
        self.problems = [_under(problem, design) for problem in problems]

    def like(self, model: Problem) -> list[Problem]:
        """Each set under this design, less the treatment-free columns that some set cannot fit."""
        design, weighting = model.design, model.options.weighting
        is_refitted = not np.array_equal(design.propensity, self.problems[0].design.propensity)
        problems = [
            model if k == self.typical else _under(own, design).with_options(weighting=weighting)
            for k, own in enumerate(self.problems)
        ]
        if is_refitted:
            self.problems = problems
        lacking = np.hstack([without_events(design, own.panels) for own in problems])
        problems = _without(problems, lacking)
        used = [(c := own.products.coefficients).columns[c.treatment_free] for own in problems]
        return _without(problems, np.setdiff1d(np.hstack(used), reduce(np.intersect1d, used)))

    def full_model(self, model: Problem, options: FitOptions, held: bool) -> FullModel:
        self.fitted, each = self.like(model), []
        for k, problem in enumerate(self.fitted):
            full = full_model(problem, options, held)
            each.append(full.candidates)
            if k == self.typical:
                own = full
            self.tick()
        return PooledModel(own, each)


def _under(problem: Problem, design: Any) -> Problem:
    return problem if design is problem.design else problem.with_design(design)


def _without(problems: list[Problem], columns: Any) -> list[Problem]:
    if not len(columns):
        return problems
    design = problems[0].design
    design = design.revised(
        treatment_free=design.treatment_free[~np.isin(design.treatment_free, columns)]
    )
    return [problem.with_design(design) for problem in problems]


def fit_pooled(
    problems: list[Problem],
    options: FitOptions,
    filled: dict[str, int],
    by_us: bool,
    tick: Callable[[], Any],
) -> tuple[Estimate, list[Problem]]:
    """The pooled estimate, and each set under its design. `filled` and `by_us` are recorded."""
    sets = _Sets(problems, tick)
    choice = choose_model(sets.problems[sets.typical], options, fit_full=sets.full_model)
    is_at_hand = sets.fitted[sets.typical] is choice.problem
    problems, each = sets.fitted if is_at_hand else sets.like(choice.problem), []
    for problem in problems:
        working = problem.working(held=True)
        selection = without_path(problem, working, choice.selection.kept, options)
        each.append(
            conclude(replace(choice, problem=problem, working=working, selection=selection))
        )
        tick()
    params = np.array([own.selection.params for own in each])
    covariances = np.array([own.covariances[options.cov_type] for own in each])
    imputations = Imputations(params, {options.cov_type: covariances}, filled, by_us)
    return _pooled(each, imputations), problems


def _pooled(each: list[Estimate], imputations: Imputations) -> Estimate:
    """Rubin's rules for the coefficients, and the mean of whatever else differs."""

    def mean(value: Callable[[Estimate], Any]) -> Any:
        return np.mean([value(own) for own in each], axis=0)

    first, dric = each[0], float(mean(lambda own: own.selection.dric))
    fit = first.selection.fit._replace(params=imputations.params.mean(axis=0, keepdims=True))
    kept, columns = first.selection.kept, max((own.propensity_columns for own in each), key=len)
    # A level that some sets lack has no coefficient there, so those are left out of this mean.
    alike: list[Any] = [
        e.propensity_params for e in each if np.array_equal(e.propensity_columns, columns)
    ]
    return replace(
        first,
        selection=replace(
            first.selection, path=fit, fit=fit, dric=dric, scores={"dric": np.array([dric])}
        ),
        covariances={
            name: total_covariance(imputations.params[:, kept], own)
            for name, own in imputations.covariances.items()
        },
        scale=float(mean(lambda own: own.scale)),
        struct=_mean_struct([own.struct for own in each]),
        propensity_columns=columns,
        propensity_params=None if alike[0] is None else np.mean(alike, axis=0),
        means=mean(lambda own: own.means),
        findings=usual_findings([own.findings for own in each]),
        at_median_gap=first.at_median_gap and tuple(mean(lambda own: own.at_median_gap).tolist()),
        imputations=imputations,
    )


def _mean_struct(structs: list[Any]) -> Any:
    struct = copy.copy(structs[0])
    each: list[Any] = [getattr(own, "dep_params", None) for own in structs]
    if isinstance(each[0], dict):
        struct.dep_params = {key: np.mean([own[key] for own in each], axis=0) for key in each[0]}
    elif np.asarray(each[0]).dtype.kind == "f":
        struct.dep_params = np.mean(each, axis=0)
    return struct
