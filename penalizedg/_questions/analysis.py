"""A fit together with its rows, which is what every later question is put to."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import pandas as pd

from .._data.reading.source import Source
from .._fitting.conclude import choice_of
from .._fitting.fitted import FittedModel
from .._methods.base import Choice, FullModel, full_model
from .._methods.evidence import ModificationTest, TermEvidence
from .._methods.penalized.method import Penalized
from .._past.rows import unadjusted_past
from .._snmm.products import CrossProducts
from .._stage.rows import ModelRows, required
from .._stage.stage import Stage
from .._utils.errors import EstimationError
from .._utils.partitions import Partitions
from .._utils.threads import single_threaded
from .contrasts import Contrast, read_contrasts
from .courses.placebo import Placebo, placebo
from .courses.tuning import ROUTINE_ROWS
from .effects.extrapolation import extrapolation
from .effects.means import average
from .estimates import EffectSummary, pooled
from .individual.left_out import LeftOut, left_out
from .individual.slopes import CentredSlopes, centred, slopes_of
from .instruments.first_stage import FirstStage, first_stage
from .policies.event_study import StartEffects, event_study, has_event_study, require_event_study
from .weak import for_weak_instrument

T = TypeVar("T")


def not_pooled() -> ValueError:
    return ValueError(
        "This is not available after fit_imputed: it needs one data set, and has no rule for "
        "pooling over imputations. For a rough answer, ask it of a fit to the complete cases, or "
        "of a fit to each completed frame."
    )


@dataclass(frozen=True, eq=False)
class Analysis:
    """A pooled estimate has no `rows`, but `imputed` ones.

    Its `stage`, `source` and `full` refuse, so that nothing answers from one imputation. What
    can be pooled asks each of the `versions`.
    """

    fitted: FittedModel
    rows: ModelRows | None
    imputed: tuple[ModelRows, ...] = ()

    @property
    def has_rows(self) -> bool:
        return self.rows is not None or bool(self.imputed)

    @property
    def versions(self) -> list["Analysis"]:
        """The analysis of each completed data set. An ordinary fit is its own only one."""
        return [self] if self.fitted.imputations is None else self._of_imputations

    @cached_property
    def _of_imputations(self) -> list["Analysis"]:
        return [
            Analysis(self.fitted.of_imputation(k), required(rows))
            for k, rows in enumerate(self.imputed or [None])
        ]

    @property
    def _only_rows(self) -> ModelRows:
        if self.fitted.imputations is not None:
            raise not_pooled()
        return required(self.rows)

    @property
    def stage(self) -> Stage:
        return self._only_rows.stage.with_settings(weighting=self.fitted.weighting)

    @cached_property
    def assignment(self) -> Stage:
        """The stage of what the propensity is of: the treatment, or any instrument."""
        return self.fitted.design.study.identification.assignment(self.stage)

    @property
    def stages(self) -> list[Stage]:
        return [version.stage for version in self.versions]

    @property
    def courses(self) -> list[ModelRows]:
        """In each version, the rows that a course runs through."""
        rows = [required(version.rows) for version in self.versions]
        return [each.course or each for each in rows]

    @property
    def choices(self) -> list[Choice]:
        """Each version's, with the evidence on which the one selection was made."""
        each = (choice_of(version.stage, version.fitted) for version in self.versions)
        return [replace(choice, evidence=self.fitted.answers.evidence) for choice in each]

    @property
    def source(self) -> Source:
        return self._only_rows.source

    def stacked(self, pieces: Callable[["Analysis"], Partitions[T]]) -> Partitions[T]:
        """The `pieces` of all the `versions` as those of one data set, for descriptions."""
        first, *others = map(pieces, self.versions)
        return Partitions(p for each in (first, *others) for p in each.parts) if others else first

    def stacked_column(self, name: Any) -> Partitions[pd.Series]:
        return self.stacked(lambda each: each.source.column(name))

    @property
    def stacked_products(self) -> CrossProducts:
        """For descriptions of the propensities and the covariates, which only read the panels."""
        products = self.versions[0].assignment.products
        panels = self.stacked(lambda each: each.assignment.products.panels)
        return replace(products, panels=panels, n_rows=products.n_rows * len(self.versions))

    @cached_property
    def full(self) -> FullModel:
        with single_threaded():
            return choice_of(self.stage, self.fitted).full_model

    @property
    def evidence(self) -> TermEvidence:
        answers = self.fitted.answers
        if answers.evidence is None:
            answers.evidence = self._computed(
                lambda: self.full.evidence(self.fitted.selection.kept)
            )
        return answers.evidence

    @single_threaded()
    def modification_test(self) -> ModificationTest | None:
        """A fit is repeated in every lag, fold and resample, so it leaves the flips until now."""
        answers, evidence = self.fitted.answers, self.evidence
        if answers.flip_test is None and self.has_rows:
            answers.flip_test = self.fitted.method.flip_test(self.stages, evidence)
        return self.fitted.modification_test

    @property
    def centred_slopes(self) -> CentredSlopes:
        def compute() -> CentredSlopes:
            fulls = [version.full for version in self.versions]
            return centred(fulls, slopes_of(fulls, self.evidence), self.average)

        if self.fitted.answers.slopes is None:
            self.fitted.answers.slopes = self._computed(compute)
        return self.fitted.answers.slopes

    @single_threaded()
    def left_out(self) -> LeftOut | None:
        """None if the intervals ignore the selection, or if the rows went before it was known."""
        fitted, answers = self.fitted, self.fitted.answers
        is_wanted = fitted.was_selected and not fitted.ignores_selection
        if answers.left_out is None and is_wanted and self.has_rows:
            if answers.slopes is None:
                slopes = slopes_of([version.full for version in self.versions], self.evidence)
            else:
                slopes = answers.slopes.slopes
            answers.left_out = left_out(fitted, self.stages, slopes)
        return answers.left_out

    @property
    def average(self) -> EffectSummary:
        design, answers = self.fitted.design, self.fitted.answers
        if answers.average is None:
            contrasts = read_contrasts(design, None)
            answers.average = self._computed(lambda: self.average_of(contrasts, design.population))
        return answers.average

    def _without_dropout(self) -> EffectSummary:
        design, method = self.fitted.design, self.fitted.method
        models = (full_model(stage.unweighted(), method, frozen=True) for stage in self.stages)
        contrasts = read_contrasts(design, None)
        return pooled(average(full.flexible, contrasts, design.population) for full in models)

    def average_of(self, contrasts: list[Contrast], over: str) -> EffectSummary:
        models = [version.full.flexible for version in self.versions]
        if self.fitted.design.instrument is not None:
            models = for_weak_instrument(models)
        return pooled(
            average(full, contrasts, over).noting(extrapolation(full, contrasts, over))
            for full in models
        )

    @single_threaded()
    def event_study(
        self, before: int | None = None, after: int | None = None, by: Sequence[Any] = ()
    ) -> StartEffects:
        """The usual one is kept, and so outlives the rows."""
        require_event_study(design := self.fitted.design)
        if before is not None or after is not None or by:
            return event_study(design, self.courses, before, after, list(by))
        if self.fitted.answers.event_study is None:
            self.fitted.answers.event_study = event_study(design, self.courses, None, None, [])
        return self.fitted.answers.event_study

    @single_threaded()
    def first_stage(self) -> FirstStage:
        if self.fitted.answers.first_stage is None:
            self.fitted.answers.first_stage = first_stage([required(v.rows) for v in self.versions])
        return self.fitted.answers.first_stage

    @single_threaded()
    def placebo(self, lags: int = 2, share: float = 1.0) -> Placebo:
        identification = self.fitted.design.study.identification
        pairs = zip(self.stages, self.courses, strict=True)
        stages = [identification.placebo_rows(fit, course.stage) for fit, course in pairs]
        return placebo(stages, lags, share)

    def _routine_placebo(self) -> Placebo | None:
        """None if treatment was randomised, or if there can be no test; placebo_test() says why."""
        if self.fitted.propensity_source != "known":
            with suppress(EstimationError):
                return self.placebo(share=ROUTINE_ROWS / self.fitted.design.n_rows)
        return None

    @single_threaded()
    def _computed(self, compute: Callable[[], T]) -> T:
        """An answer of the full model, unless that has failed before."""
        if (failure := self.fitted.answers.failure) is not None:
            raise EstimationError(failure)
        return compute()

    def completed(self) -> FittedModel:
        """The estimate with what a summary needs from the rows, or with why it cannot be had."""
        if self.has_rows:
            try:
                _ = self.average, self.evidence
            except EstimationError as error:
                self.fitted.answers.failure = str(error)
            if not (answers := self.fitted.answers).placebo_was_tried:
                answers.placebo, answers.placebo_was_tried = self._routine_placebo(), True
                if isinstance(self.fitted.method, Penalized):
                    self.fitted.findings.extend(unadjusted_past(self.courses[0].stage.as_written()))
            if self.fitted.design.instrument is not None:
                with suppress(EstimationError):  # first_stage() says why
                    self.first_stage()
            if has_event_study(self.fitted.design):
                with suppress(EstimationError):  # event_study() says why
                    self.event_study()
            if self.fitted.design.study.dropout and answers.unweighted is None:
                with suppress(EstimationError):  # the summary then has the weighted one alone
                    answers.unweighted = self._computed(self._without_dropout)
            with suppress(EstimationError):  # the test of the best term alone then stands
                self.modification_test()
        return self.fitted

    def for_saving(self) -> FittedModel:
        """The `completed` estimate, with all else that is to be answered without the rows."""
        if self.has_rows:
            with suppress(EstimationError):
                _ = self.centred_slopes
            with suppress(EstimationError):
                self.left_out()
        return self.completed()
