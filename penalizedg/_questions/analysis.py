"""A fit together with its rows, which is what every later question is put to."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import pandas as pd
from statsmodels.genmod.cov_struct import Independence

from .._attendance.study import studies
from .._correlation.choose import is_diagonal
from .._data.build import Dataset
from .._data.reading.source import Source
from .._fitting.conclude import choice_of
from .._fitting.fitted import FittedModel
from .._methods.base import Choice, FullModel
from .._methods.evidence import ModificationTest, TermEvidence
from .._snmm.products import CrossProducts
from .._stage.settings import Settings
from .._stage.stage import Stage
from .._utils.errors import EstimationError
from .._utils.partitions import Partitions
from .._utils.threads import single_threaded
from .contrasts import Contrast, read_contrasts
from .courses.placebo import ROUTINE_ROWS, Placebo, placebo
from .effects.extrapolation import extrapolation
from .effects.means import average
from .estimates import EffectSummary, pooled
from .individual.slopes import CentredSlopes, centred, slopes_of

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Rows:
    """A model's rows: coded for the fit, and as cleaned columns.

    A course of treatment runs through the `whole` rows, if those are more.
    """

    stage: Stage
    source: Source
    whole: "Rows | None" = None


def study_rows(datasets: list[Dataset], settings: Settings, namespace: Any) -> list[Rows]:
    """The rows of each version of the data."""
    found = studies(datasets, namespace)
    dataset, whole = found[0]
    follow_up = dataset.design.attendance
    if whole is not None and (follow_up.differenced or follow_up.dropout):
        settings = replace(settings, struct=Independence())  # not every row has a residual
    if follow_up.dropout and settings.weighting == "gee" and not is_diagonal(settings.struct):
        raise ValueError(
            "Weights for dropout vary within subjects, which biases the 'gee' weighting. Leave "
            "weighting= out, or use the independence structure."
        )

    def rows(dataset: Dataset, whole: Dataset | None = None) -> Rows:
        stage = Stage(dataset.design, dataset.panels, settings)
        return Rows(stage, dataset.source, rows(whole) if whole else None)

    return [rows(*study) for study in found]


def required(rows: Rows | None) -> Rows:
    if rows is None:
        raise ValueError("This needs the rows of the data, which were removed. Fit it again.")
    return rows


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
    rows: Rows | None
    imputed: tuple[Rows, ...] = ()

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
    def _only_rows(self) -> Rows:
        if self.fitted.imputations is not None:
            raise not_pooled()
        return required(self.rows)

    @property
    def stage(self) -> Stage:
        return self._only_rows.stage.with_settings(weighting=self.fitted.weighting)

    @property
    def stages(self) -> list[Stage]:
        return [version.stage for version in self.versions]

    @property
    def choices(self) -> list[Choice]:
        return [choice_of(version.stage, version.fitted) for version in self.versions]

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
        products = self.versions[0].stage.products
        panels = self.stacked(lambda each: each.stage.products.panels)
        return replace(products, panels=panels, n_rows=products.n_rows * len(self.versions))

    @cached_property
    def full(self) -> FullModel:
        with single_threaded():
            return choice_of(self.stage, self.fitted).full_model

    @property
    def evidence(self) -> TermEvidence:
        return self._once("evidence", lambda: self.full.evidence(self.fitted.selection.kept))

    @single_threaded()
    def modification_test(self) -> ModificationTest | None:
        """A fit is repeated in every lag, fold and resample, so it leaves the flips until now."""
        known, evidence = self.fitted.from_full_model, self.evidence
        if "flip_test" not in known and self.has_rows:
            known["flip_test"] = self.fitted.method.flip_test(self.stages, evidence)
        return self.fitted.modification_test

    @property
    def centred_slopes(self) -> CentredSlopes:
        def compute() -> CentredSlopes:
            fulls = [version.full for version in self.versions]
            return centred(fulls, slopes_of(fulls, self.evidence), self.average)

        return self._once("slopes", compute)

    @property
    def average(self) -> EffectSummary:
        contrasts = read_contrasts(self.fitted.design, None)
        return self._once(
            "average", lambda: self.average_of(contrasts, self.fitted.design.population)
        )

    def average_of(self, contrasts: list[Contrast], over: str) -> EffectSummary:
        models = (version.full.flexible for version in self.versions)
        return pooled(
            average(full, contrasts, over).noting(extrapolation(full, contrasts, over))
            for full in models
        )

    @single_threaded()
    def placebo(self, lags: int = 2, share: float = 1.0) -> Placebo:
        stages = self.stages
        if self.fitted.design.attendance.differenced:
            stages = [required(required(each.rows).whole).stage for each in self.versions]
        return placebo(stages, lags, share)

    def _routine_placebo(self) -> Placebo | None:
        """None if treatment was randomised, or if there can be no test; placebo_test() says why."""
        if self.fitted.propensity_source != "known":
            with suppress(EstimationError):
                return self.placebo(share=ROUTINE_ROWS / self.fitted.design.n_rows)
        return None

    @single_threaded()
    def _once(self, name: str, compute: Any) -> Any:
        """What the full model gave is kept with the estimate, and so outlives the rows."""
        known = self.fitted.from_full_model
        if name not in known:
            if "failure" in known:
                raise EstimationError(known["failure"])
            known[name] = compute()
        return known[name]

    def completed(self) -> FittedModel:
        """The estimate with what a summary needs from the rows, or with why it cannot be had."""
        if self.has_rows:
            try:
                _ = self.average, self.evidence
            except EstimationError as error:
                self.fitted.from_full_model["failure"] = str(error)
            if "placebo" not in self.fitted.from_full_model:
                self.fitted.from_full_model["placebo"] = self._routine_placebo()
            with suppress(EstimationError):  # the test of the best term alone then stands
                self.modification_test()
        return self.fitted

    def for_saving(self) -> FittedModel:
        """The `completed` estimate, with all else that is to be answered without the rows."""
        if self.has_rows:
            with suppress(EstimationError):
                _ = self.centred_slopes
        return self.completed()
