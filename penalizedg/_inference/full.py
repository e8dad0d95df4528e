"""The unpenalized fit with every candidate, which no selection can touch."""

from contextlib import suppress
from functools import cached_property, partial

from .._correlation.base import WorkingCorrelation
from .._learning.revising import with_modifiers
from .._learning.shapes import shares_of
from .._selection.problem import FitOptions, Problem
from .._selection.select import split_candidates, unpenalized_fit
from .._utils.checks import Array
from .._utils.partitions import Partitions
from .evidence import Candidates, TermEvidence, candidates_of
from .sandwich import Sandwich, check_subjects

# What data can do to a fit of a wider model, which must not cost the user the narrower one.
FIT_ERRORS = (ValueError, RuntimeError)
_USUAL_RATE = 0.05  # at which the published fit's terms are confirmed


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
        self.working = working
        self.always = split_candidates(table, options)[0]
        self._influences: dict[bool, Partitions[Array]] = {}

    def influences(self, cov_type: str) -> Partitions[Array]:
        """Each subject's. "paper" has none of its own, and takes the "robust" ones."""
        key = cov_type == "bias_reduced"
        if key not in self._influences:
            self._influences[key] = self.sandwich.influences(cov_type)
        return self._influences[key]

    @cached_property
    def flexible(self) -> "FullModel":
        """The model behind the averages: this one, with the shapes that the learner found."""
        design = self.problem.design
        if design.flexible_blip:
            with suppress(*FIT_ERRORS):  # the correction then does without them
                problem = with_modifiers(
                    self.problem, [design.columns[k] for k in design.flexible_blip]
                )
                return full_model(problem, self.options, held=True)
        return self

    @cached_property
    def candidates(self) -> Candidates:
        on_blip = self.sandwich.on_blip(self.influences("bias_reduced"))
        shares = shares_of(self.problem.design) if self.options.flexible else {"line": 1.0}
        return candidates_of(self.sandwich, self.params, on_blip, shares)

    def evidence(self, kept: Array) -> TermEvidence:
        return self.candidates.evidence(self.always, kept, self.options.error_rate or _USUAL_RATE)


def full_model(problem: Problem, options: FitOptions, held: bool) -> FullModel:
    return problem.run(partial(FullModel, problem, options), held)
