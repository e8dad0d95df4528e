"""Select one model on the pooled evidence, fit it in each completed data set, and pool the fits.

All sets have one design, so their coefficients line up. The nuisance models' terms are learned, and
curves and products are screened, in one typical set. Every test and estimate comes from them all.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from .._learning.revising import without_thin
from .._methods.adaptive import Adaptive
from .._methods.base import Choice, FullModel, Method, full_model
from .._methods.evidence import Candidates, TermEvidence
from .._snmm.thin import without_events
from .._stage.stage import Stage
from .._utils.checks import Array
from .._utils.pooling import JointTest, joint_test, total_covariance
from .._utils.warnings import usual_findings
from .._utils.workers import Workers
from .fitted import FittedModel, Imputations


@dataclass(frozen=True, eq=False)
class PooledEvidence(TermEvidence):
    """`fmi` has each term's fraction of missing information in the full model."""

    fmi: dict[str, float] = field(default_factory=dict)

    def frame(self) -> pd.DataFrame:
        return super().frame().assign(fmi=np.array([self.fmi[term] for term in self.terms]))


class PooledModel(FullModel):
    """One set's full model, whose `candidates` have the evidence of `each` set's.

    A term's block of the mean covariance U is inflated by its own 1 + r, and U's correlations are
    kept. Its statistic beside all other terms is then D1, or for one column Rubin's t^2. The
    correlations between the sets are not used: from twenty draws, a search would find evidence in
    their noise.
    """

    def __init__(self, typical: FullModel, each: list[Candidates]) -> None:
        vars(self).update({k: v for k, v in vars(typical).items() if k != "candidates"})
        self._table, self._shares = typical.stage.products.coefficients, each[0].shares
        self._members = self._table.by_term(self._table.modifiers)
        self._params, self._covariances, self._subjects = (
            np.array([getattr(candidates, name) for candidates in each])
            for name in ("params", "covariance", "subjects")
        )

    @cached_property
    def _tests(self) -> list[JointTest]:
        values, subjects = self._params[:, self._table.modifiers], self._subjects.mean(axis=0)
        return [
            joint_test(values[:, places], self._covariances[:, places[:, None], places], count)
            for places, count in zip(self._members.values(), subjects, strict=True)
        ]

    @cached_property
    def candidates(self) -> Candidates:
        roots = np.ones(len(self._table.modifiers))
        for places, test in zip(self._members.values(), self._tests, strict=True):
            roots[places] = np.sqrt(1 + test.increase)
        covariance = self._covariances.mean(axis=0) * np.outer(roots, roots)
        df = np.array([test.df for test in self._tests])
        return Candidates(self._table, self._params.mean(axis=0), covariance, df, self._shares)

    def evidence(self, kept: Array) -> TermEvidence:
        fmi = {term: test.fmi for term, test in zip(self._members, self._tests, strict=True)}
        return PooledEvidence(**vars(super().evidence(kept)), fmi=fmi)


class _Sets:
    """The sets' stages. Each keeps its propensities for as long as their model is the same."""

    def __init__(self, stages: list[Stage], workers: Workers) -> None:
        self.stages, self.workers = stages, workers
        # The middle one by a measure of its values, so that the order of the sets does not matter.
        sizes = [np.sum(stage.panels.parts[0].columns ** 2) for stage in stages]
        self.typical = int(np.argsort(sizes, kind="stable")[len(sizes) // 2])
        # A column is thin if it is so in any set: one such fit would spoil the pooled covariance.
        design = stages[0].design
        for stage in stages:
            design = without_thin(_under(stage, design)).design
        self.stages = [_under(stage, design) for stage in stages]

    def like(self, model: Stage) -> list[Stage]:
        """Each set under this design, less the treatment-free columns that some set cannot fit."""
        design, weighting = model.design, model.settings.weighting
        is_refitted = not np.array_equal(design.propensity, self.stages[0].design.propensity)
        stages = [
            model
            if k == self.typical
            else _under(stage, design).with_settings(weighting=weighting).noting(*model.remarks)
            for k, stage in enumerate(self.stages)
        ]
        if is_refitted:
            self.stages = stages
        lacking = np.hstack([without_events(design, stage.panels) for stage in stages])
        stages = _without(stages, lacking)
        while True:  # leaving a column out can bring back one that repeats it
            used = [(c := each.products.coefficients).columns[c.treatment_free] for each in stages]
            if not len(odd := np.setdiff1d(np.hstack(used), reduce(np.intersect1d, used))):
                return stages
            stages = _without(stages, odd)

    def full_model(self, model: Stage, method: Method, frozen: bool) -> FullModel:
        def fitted(stage: Stage) -> tuple[FullModel, Candidates]:
            full = full_model(stage, method, frozen)
            return full, full.candidates

        self.latest, each = zip(*self.workers.map(fitted, self.like(model)), strict=True)
        return PooledModel(self.latest[self.typical], list(each))


def _under(stage: Stage, design: Any) -> Stage:
    return stage if design is stage.design else stage.with_design(design)


def _without(stages: list[Stage], columns: Any) -> list[Stage]:
    if not len(columns):
        return stages
    design = stages[0].design
    design = design.revised(
        treatment_free=design.treatment_free[~np.isin(design.treatment_free, columns)]
    )
    return [stage.with_design(design) for stage in stages]


def choose_pooled(method: Adaptive, stages: list[Stage], workers: Workers) -> list[Choice]:
    """One selection, as it is fitted in each set."""
    sets = _Sets(stages, workers)
    choice = method.search(sets.stages[sets.typical], sets.full_model)
    chosen = (choice.selection.kept, choice.evidence)
    if sets.latest[sets.typical].stage is choice.stage:
        return [method.choice(full.stage, *chosen, full) for full in sets.latest]
    return [method.choice(stage, *chosen, None) for stage in sets.like(choice.stage)]


def pool_fits(each: list[FittedModel], filled: dict[str, int], by_us: bool) -> FittedModel:
    """Rubin's rules for the coefficients, and the mean of whatever else differs."""
    params = np.array([one.selection.params for one in each])
    covariances = {k: np.array([one.covariances[k] for one in each]) for k in each[0].covariances}
    imputations = Imputations(params, covariances, filled, by_us)

    def mean(value: Callable[[FittedModel], Any]) -> Any:
        return np.mean([value(one) for one in each], axis=0)

    first, dric = each[0], float(mean(lambda one: one.selection.dric))
    fit = first.selection.fit._replace(params=imputations.params.mean(axis=0, keepdims=True))
    kept, columns = first.selection.kept, max((one.propensity_columns for one in each), key=len)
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
            name: total_covariance(imputations.params[:, kept], one)
            for name, one in imputations.covariances.items()
        },
        scale=float(mean(lambda one: one.scale)),
        struct=_mean_struct([one.struct for one in each]),
        propensity_columns=columns,
        propensity_params=None if alike[0] is None else np.mean(alike, axis=0),
        means=mean(lambda one: one.means),
        findings=usual_findings([one.findings for one in each]),
        at_median_gap=first.at_median_gap and tuple(mean(lambda one: one.at_median_gap).tolist()),
        imputations=imputations,
    )


def _mean_struct(structs: list[Any]) -> Any:
    struct = copy.copy(structs[0])
    each: list[Any] = [getattr(one, "dep_params", None) for one in structs]
    if isinstance(each[0], dict):
        struct.dep_params = {key: np.mean([one[key] for one in each], axis=0) for key in each[0]}
    elif np.asarray(each[0]).dtype.kind == "f":
        struct.dep_params = np.mean(each, axis=0)
    return struct
