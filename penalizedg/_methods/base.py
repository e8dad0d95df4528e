"""What the package needs of a method of selection, and the model with every candidate."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from .._correlation.base import WorkingCorrelation
from .._correlation.frozen import Frozen
from .._data.design import Design
from .._data.reading.containers import label_of, several_columns
from .._snmm.coefficients import Coefficients
from .._stage.newton import Stopping
from .._stage.sandwich import Sandwich, check_subjects
from .._stage.stage import Solution, Stage
from .._study.identification import Topic
from .._utils.checks import Array, quoted
from .._utils.errors import EstimationError
from .._utils.partitions import Partitions
from .._utils.warnings import Finding, remark
from .evidence import Candidates, ModificationTest, TermEvidence, candidates_of
from .selection import Selection, dric, unpenalized_fit


@dataclass(frozen=True, eq=False, kw_only=True)
class Method(ABC):
    """The checked arguments of a fit. `unpenalized` indexes the blip as it was written.

    A `corrected` method adds weighted residuals to its averages. Terms are confirmed at
    `error_rate`.
    """

    cov_type: str
    unpenalized: tuple[int, ...]
    error_rate: float = 0.05

    name: ClassVar[str]
    corrected: ClassVar[bool] = False
    has_thresholds: ClassVar[bool] = False  # terms pass known ones, which intervals can allow for
    weighting: ClassVar[str]  # unless the model names one
    freezes: ClassVar[bool]  # the structure is estimated once by design, and not as a last resort
    whole_terms: ClassVar[bool]  # a factor's levels are selected together
    # Influences are taken as normal until they leave this many times fewer subjects in effect.
    usual_tails: ClassVar[float] = np.inf

    @abstractmethod
    def choose(self, stage: Stage, tick: Callable[[], Any] = lambda: None) -> Choice:
        """Select the modifiers. `tick` counts iterations."""

    @abstractmethod
    def review(self, choice: Choice) -> tuple[Sandwich, TermEvidence | None, list[Finding]]:
        """The chosen fit's sandwich, the evidence if it is at hand, and what that shows."""

    @property
    def stopping(self) -> Stopping:
        return Stopping()

    @property
    def selects(self) -> bool:
        """Whether the data have a say in which terms are reported."""
        return True

    @property
    def adjusts_for_past(self) -> bool | None:
        """None is when needed."""
        return False

    @property
    def adds_modifiers(self) -> bool:
        """Whether the blip behind averages and courses may gain terms that the caller lacks."""
        return False

    @property
    def penalty_name(self) -> str:
        return "none"

    def widened(self, stage: Stage) -> Stage:
        """A stage with new candidates, as this method would fit it."""
        return stage

    def for_averages(self, full: FullModel) -> Stage:
        """The stage whose full model is behind the averages."""
        return full.stage

    def error_shares(self, design: Design) -> dict[str, float]:
        """How each family of candidates shares in the error rate."""
        return {"linear": 1.0}

    def flip_test(self, stages: list[Stage], evidence: TermEvidence) -> ModificationTest | None:
        """A test of modification in place of the `evidence`'s, if the method has one."""
        return None

    def ridge(self, selection: Selection, n_subjects: int) -> Array | None:
        """The penalty's part in the bread of the "paper" covariance."""
        return None

    def pen_wt_of(self, selection: Selection) -> float:
        return 0.0

    def candidates(self, table: Coefficients) -> Array:
        """The positions of the coefficients that may be dropped."""
        always = table.design.original.blip[list(self.unpenalized)]
        return table.modifiers[~np.isin(table.columns[table.modifiers], always)]


def find_modifiers(design: Design, names: Iterable[str]) -> tuple[int, ...]:
    """The blip's columns that go by these names. A categorical term stands for all its levels."""
    found: set[int] = set()
    first = len(design.treatment_columns)
    for name in map(label_of, several_columns(names)):
        matches = [k for k, c in enumerate(design.blip) if k >= first and name in design.aliases(c)]
        if not matches:
            raise ValueError(
                f"unpenalized names {name!r}, which is not a modifier in the formula. "
                f"The modifiers are {quoted(design.names(design.blip[first:]), 20)}."
            )
        found.update(matches)
    return tuple(sorted(found))


class FullModel(Solution):
    """The solution with every candidate, which no selection can touch.

    It is the source of the evidence and of average effects. `remarks` are those of an average.
    """

    remarks: tuple[Finding, ...] = ()

    def __init__(self, stage: Stage, method: Method, working: WorkingCorrelation) -> None:
        table = stage.products.coefficients
        check_subjects(stage.products.n_subjects, len(table.blip), "the model with all candidates")
        solution = stage.solve(working, stopping=method.stopping)
        super().__init__(**vars(solution))
        self.method, self.sandwich = method, solution.sandwich
        self.always = np.delete(table.all, method.candidates(table))

    @property
    def is_corrected(self) -> bool:
        """Whether its averages add the weighted residuals."""
        has_weights = self.stage.design.study.identification.covers(Topic.PROPENSITIES)
        return self.method.corrected and has_weights

    @property
    def influences(self) -> Partitions[Array]:
        return self.sandwich.influences(self.method.cov_type)

    @property
    def flexible(self) -> FullModel:
        """The model behind the averages: this one, with the blip that the method gives them."""
        return self._reshaped or self

    @cached_property
    def _reshaped(self) -> FullModel | None:
        """Never `self`: that cycle would keep finished stages until a garbage collection."""
        try:
            stage = self.method.for_averages(self)
            if stage is self.stage:
                return None
            model = full_model(stage, self.method, frozen=True)
            model.remarks = tuple(each for each in stage.remarks if each not in self.stage.remarks)
            return model
        except EstimationError as error:
            plain = copy.copy(self)
            message = f"The averages do without the learned shapes of the effect. {error}"
            plain.remarks = (remark("plain-blip", message),)
            return plain

    @cached_property
    def candidates(self) -> Candidates:
        on_blip = self.sandwich.on_blip(self.sandwich.influences("bias_reduced"))
        shares = self.method.error_shares(self.stage.design)
        return candidates_of(self.sandwich, self.params, on_blip, shares, self.method.usual_tails)

    def evidence(self, kept: Array) -> TermEvidence:
        return self.candidates.evidence(self.always, kept, self.method.error_rate)


def full_model(stage: Stage, method: Method, frozen: bool) -> FullModel:
    return stage.run(partial(FullModel, stage, method), frozen)


@dataclass(frozen=True, eq=False)
class Choice:
    """A selection with what it was made on, which may include a `full` model and `evidence`."""

    stage: Stage
    method: Method
    working: WorkingCorrelation
    selection: Selection
    full: FullModel | None = None
    refitted: bool = False
    evidence: TermEvidence | None = None

    @property
    def frozen(self) -> bool:
        return isinstance(self.working, Frozen)

    @cached_property
    def full_model(self) -> FullModel:
        job = partial(FullModel, self.stage, self.method)
        return self.full or self.stage.run(job, self.frozen, self.working)

    def sandwich(self, kept: Array) -> Sandwich:
        params = self.selection.params
        return Sandwich(self.stage.tangent(self.working, params), params, kept)

    def refit(self) -> Choice:
        """The same selection, with the unpenalized fit on its terms."""

        def job(working: WorkingCorrelation) -> Choice:
            solution = self.stage.solve(working, self.selection.kept, self.method.stopping)
            fit = unpenalized_fit(solution)
            selection = replace(self.selection, fit=fit, dric=dric(working.products, fit).item())
            return replace(self, working=working, selection=selection, refitted=True)

        return self.stage.run(job, self.frozen, self.working)
