"""The adaptive method: learn the nuisance models, then search the candidates and their shapes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._data.design import Design
from .._data.formula.columns import Column
from .._data.formula.derived import IndexHinge
from .._learning.nuisances import with_learned_terms
from .._learning.propensity import room_for_terms, with_sized_propensity
from .._learning.revising import with_expected_powers, with_modifiers, without_thin
from .._learning.shapes import shares_of, worth_a_search
from .._learning.tails import cost_too_much
from .._learning.tuning import BEND_INFLATION, UNEVEN_INFLATION
from .._stage.sandwich import COV_TYPES, Sandwich, check_subjects
from .._stage.stage import Stage
from .._study.identification import Topic
from .._utils.checks import Array, check_between, check_choice, quoted, read_flag
from .._utils.errors import EstimationError
from .._utils.warnings import Finding, remark
from .base import Choice, FullModel, Method, find_modifiers, full_model
from .evidence import ModificationTest, TermEvidence
from .flips import joined_test
from .selection import without_path
from .uneven import spread_columns

# `full_model`, or its counterpart that pools the evidence of imputations.
FitFull = Callable[[Stage, Method, bool], FullModel]


@dataclass(frozen=True, eq=False, kw_only=True)
class Adaptive(Method):
    """The arguments of ``fit_adaptive``."""

    flexible: bool
    history: bool | None
    name, weighting, freezes, whole_terms = "Adaptive", "sequential", True, True
    corrected = True
    has_thresholds = True
    usual_tails = 3.0  # the designs on which the covariance was calibrated have from 1 to 3

    @classmethod
    def read(
        cls,
        design: Design,
        error_rate: float,
        unpenalized: Any,
        cov_type: str,
        flexible: bool,
        history: bool | None,
    ) -> Self:
        check_between("error_rate", error_rate, 0, 1)
        check_choice("cov_type", cov_type, COV_TYPES)
        return cls(
            cov_type=cov_type,
            unpenalized=find_modifiers(design, unpenalized),
            error_rate=float(error_rate),
            flexible=read_flag("flexible", flexible),
            history=None if history is None else read_flag("history", history),
        )

    @property
    def adjusts_for_past(self) -> bool | None:
        return self.history

    @property
    def adds_modifiers(self) -> bool:
        return self.flexible

    def widened(self, stage: Stage) -> Stage:
        return without_thin(stage)

    def for_averages(self, full: FullModel) -> Stage:
        """With the learned shapes, any modifiers of a course, and what a dose's spread follows."""
        if not full.stage.design.study.identification.covers(Topic.PROPENSITIES):
            return full.stage
        stage = self._reshaped(full)
        if remembered := [each for each in stage.design.past if each.role == "modifier"]:
            stage = with_modifiers(stage, list(remembered))
        if not self.flexible or not (uneven := spread_columns(stage)):
            return stage
        wider, terms = with_modifiers(stage, uneven), quoted(dict.fromkeys(c.term for c in uneven))
        message = f"so the averages let its effect vary with {terms} too."
        if self._cost_too_much(wider, uneven, UNEVEN_INFLATION):
            wider = stage
            message = (
                f"by {terms}. The others say next to nothing of its effect, so the averages are "
                "mostly of the rows in which it varies."
            )
        message = f"The dose varies more in some rows than in others, {message}"
        return wider.noting(remark("uneven-dose", message))

    def _cost_too_much(self, stage: Stage, added: list[Column], most: float) -> bool:
        return cost_too_much(full_model(stage, self, frozen=True), added, most)

    def _reshaped(self, full: FullModel) -> Stage:
        """The blip gains the learned shapes. If few units were assigned, it loses unselected terms.

        The averages are corrected, so those serve only precision, and would then cost more of it.
        """
        stage, design, table = full.stage, full.stage.design, full.stage.products.coefficients
        shapes = [design.columns[k] for k in design.flexible_blip]
        if room_for_terms(stage) < len(table.modifiers):
            kept = full.candidates.search(full.always, self.error_rate)
            margins = {parent for shape in shapes for parent in getattr(shape, "parents", ())}
            unselected = table.columns[np.setdiff1d(table.modifiers, kept)]
            idle = [k for k in unselected if design.columns[k] not in margins]
            stage = stage.with_design(design.without_modifiers(idle))
        bent = with_modifiers(stage, shapes) if shapes else stage
        bends: list[Column] = [shape for shape in shapes if isinstance(shape, IndexHinge)]
        if not bends or not self._cost_too_much(bent, bends, BEND_INFLATION):
            return bent
        plain = [shape for shape in shapes if shape not in bends]
        return with_modifiers(stage, plain) if plain else stage

    def error_shares(self, design: Design) -> dict[str, float]:
        return shares_of(design) if self.flexible else super().error_shares(design)

    def flip_test(self, stages: list[Stage], evidence: TermEvidence) -> ModificationTest | None:
        shares = self.error_shares(stages[0].design)
        return evidence.test and joined_test(stages, evidence.test, shares)

    def review(self, choice: Choice) -> tuple[Sandwich, TermEvidence | None, list[Finding]]:
        return choice.sandwich(choice.selection.kept), choice.evidence, []

    def choose(self, stage: Stage, tick: Callable[[], Any] = lambda: None) -> Choice:
        return self.search(stage, full_model)

    def _learned(self, stage: Stage) -> Stage:
        stage = with_sized_propensity(stage) if self.flexible else stage
        stage = without_thin(with_expected_powers(stage))
        check_subjects(stage.products.n_subjects, len(stage.design.blip), "fit_adaptive")
        return with_learned_terms(stage, self.flexible)

    def search(self, stage: Stage, fit_full: FitFull) -> Choice:
        learned = stage.design.study.identification.learned(stage, self._learned)
        linear = fit_full(learned.safely_weighted(), self, True)
        kept, stage = linear.candidates.search(linear.always, self.error_rate), linear.stage
        try:
            if self.flexible and (columns := self._screened(linear, kept)):
                return self._with_shapes(linear, columns, fit_full)
        except EstimationError as error:
            message = f"Curves and products of the candidates could not be tested. {error}"
            stage = stage.noting(remark("shapes-untested", message))
        return self.choice(stage, kept, linear.evidence(kept), linear)

    def choice(
        self, stage: Stage, kept: Array, evidence: TermEvidence | None, full: FullModel | None
    ) -> Choice:
        """The unpenalized fit on the coefficients `kept`."""
        solution = stage.solve(kept=kept)
        selection = without_path(solution, self.candidates(stage.products.coefficients))
        return Choice(stage, self, solution.working, selection, full, evidence=evidence)

    def _screened(self, linear: FullModel, kept: Array) -> list[Column]:
        products, sandwich = linear.stage.products, linear.sandwich
        table = products.coefficients
        fit = (linear.params, sandwich.working.structure, sandwich.dependence)
        selected = table.columns[np.intersect1d(kept, table.modifiers)]
        panels = sandwich.working.panels
        shapes = worth_a_search(panels, sandwich.equation, fit, selected, self.error_rate)
        # They may take half of the subjects that the linear terms have left over.
        room = (products.n_subjects - len(table.blip)) / 2
        sizes = np.cumsum([len(shape) * len(table.main) for shape in shapes])
        return [column for shape in shapes[: np.count_nonzero(sizes <= room)] for column in shape]

    def _with_shapes(self, linear: FullModel, columns: list[Column], fit_full: FitFull) -> Choice:
        """Search the linear terms and these shapes. The full model keeps the shapes selected."""
        stage = linear.stage
        wide = full = fit_full(with_modifiers(stage, columns), self, True)
        kept = wide.candidates.search(wide.always, self.error_rate)
        table = wide.stage.products.coefficients
        chosen = [table.design.columns[k] for k in table.columns[kept[kept >= len(linear.params)]]]
        if not chosen:
            full = linear
        elif len(linear.params) + len(chosen) < len(table):
            full = fit_full(stage.with_design(stage.design.extended(chosen, "blip")), self, True)
        final = full.stage.products.coefficients
        evidence = wide.evidence(kept).among(set(final.terms[final.modifiers]))
        kept = np.flatnonzero(np.isin(final.names, table.names[kept]))
        return self.choice(full.stage, kept, replace(evidence, screened=tuple(columns)), full)
