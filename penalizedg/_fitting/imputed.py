"""Select one model on the pooled evidence, fit it in each completed data set, and pool the fits.

All sets have one design, so their coefficients line up. The nuisance models' terms are learned, and
curves and products are screened, in one typical set. Every test and estimate comes from them all.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from .._learning.revising import without_thin
from .._methods.adaptive import Adaptive
from .._methods.base import Choice, FullModel, Method, full_model
from .._snmm.thin import without_events
from .._stage.stage import Stage
from .._utils.pooling import total_covariance
from .._utils.warnings import usual_findings
from .fitted import FittedModel, Imputations
from .pooled_evidence import PooledModel


class _Sets:
    """The sets' stages. Each keeps its propensities for as long as their model is the same."""

    def __init__(self, stages: list[Stage], tick: Callable[[], Any]) -> None:
        self.stages, self.tick = stages, tick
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
            else _under(own, design).with_settings(weighting=weighting).noting(*model.remarks)
            for k, own in enumerate(self.stages)
        ]
        if is_refitted:
            self.stages = stages
        lacking = np.hstack([without_events(design, own.panels) for own in stages])
        stages = _without(stages, lacking)
        used = [(c := own.products.coefficients).columns[c.treatment_free] for own in stages]
        return _without(stages, np.setdiff1d(np.hstack(used), reduce(np.intersect1d, used)))

    def full_model(self, model: Stage, method: Method, frozen: bool) -> FullModel:
        self.latest: list[FullModel] = []
        for stage in self.like(model):
            self.latest.append(full_model(stage, method, frozen))
            self.tick()
        return PooledModel(self.latest[self.typical], [full.candidates for full in self.latest])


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


def choose_pooled(method: Adaptive, stages: list[Stage], tick: Callable[[], Any]) -> list[Choice]:
    """One selection, as it is fitted in each set."""
    sets = _Sets(stages, tick)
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
