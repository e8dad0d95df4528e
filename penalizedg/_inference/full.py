"""The unpenalized fit with every candidate, which no selection can touch."""

from functools import cached_property, partial

from .._correlation.base import WorkingCorrelation
from .._selection.problem import FitOptions, Problem
from .._selection.select import split_candidates, unpenalized_fit
from .._utils.checks import Array
from .._utils.partitions import Partitions
from .evidence import Candidates, TermEvidence, candidates_of
from .sandwich import Sandwich, check_subjects


def fit_terms(
    problem: Problem, kept: Array, options: FitOptions, working: WorkingCorrelation
) -> tuple[Array, Sandwich]:
    """The unpenalized fit on the coefficients `kept`, and its sandwich."""
    (params,) = unpenalized_fit(problem, working, kept, options).params
    return params, Sandwich(problem.tangent(working, params), params, kept)


class FullModel:
    """The source of the evidence, and of average effects."""

    def __init__(self, problem: Problem, options: FitOptions, working: WorkingCorrelation) -> None:
        self.problem, self.options, table = problem, options, problem.products.coefficients
        check_subjects(
            problem.products.n_subjects, len(table.blip), "the model with all candidates"
        )
        self.params, self.sandwich = fit_terms(problem, table.all, options, working)
        self.always = split_candidates(table, options)[0]
        self._influences: dict[bool, Partitions[Array]] = {}

    def influences(self, cov_type: str) -> Partitions[Array]:
        """Each subject's on the blip. "paper" has none of its own, and takes the "robust" ones."""
        key = cov_type == "bias_reduced"
        if key not in self._influences:
            self._influences[key] = self.sandwich.blip_influences(cov_type)
        return self._influences[key]

    @cached_property
    def candidates(self) -> Candidates:
        return candidates_of(self.sandwich, self.params, self.influences("bias_reduced"))

    def evidence(self, kept: Array) -> TermEvidence:
        return self.candidates.evidence(self.always, kept)


def full_model(problem: Problem, options: FitOptions, held: bool) -> FullModel:
    return problem.run(partial(FullModel, problem, options), held)
