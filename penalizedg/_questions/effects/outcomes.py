"""The mean outcome under each treatment: the means that an average effect compares."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._data.design import Design
from ..._data.panel import Panel, sum_chunks
from ..._methods.base import FullModel
from ..._snmm.equation import Equation
from ..._study.identification import Topic
from ..._utils.checks import Array
from ..._utils.warnings import Finding
from ..analysis import Analysis
from ..contrasts import Contrast, read_contrasts
from ..estimates import Estimates, pooled
from . import subgroups
from .means import standardize
from .scores import Modelled, RowFit, corrected

_DOSES = ["as given", "one unit more"]


@dataclass(frozen=True, eq=False)
class _Rates(Modelled):
    """The scores of `means`, with each row's time at risk as its count."""

    means: Modelled

    @property
    def reads(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.means.reads

    def __call__(self, chunk: Panel, fit: RowFit, contrast: Contrast) -> Array:
        assert chunk.offset is not None
        *outcomes, counted = self.means(chunk, fit, contrast)
        return np.array([*outcomes, counted * np.exp(chunk.offset)])


def _rates(is_corrected: bool, equation: Equation, over: str, *rows: Any) -> _Rates:
    means = corrected(equation, over, *rows) if is_corrected else Modelled(equation, over)
    return _Rates(equation, over, means)


def _gives_rates(design: Design) -> bool:
    return design.link.is_ratio and bool(design.offsets)


def _count_not_binary(chunk: Panel, design: Design) -> Any:
    outcome = design.raw_outcome(chunk.outcome)
    return np.count_nonzero(chunk.weights * ~(np.isclose(outcome, 0) | np.isclose(outcome, 1)))


def measure(analysis: Analysis) -> str:
    """What the means are: "rate", "risk" or "mean"."""
    if _gives_rates(design := analysis.fitted.design):
        return "rate"
    return "mean" if sum_chunks(analysis.stages[0].panels, _count_not_binary, design) else "risk"


def without_eventless(design: Design, pairs: Estimates) -> Estimates:
    """A pair of means that has no ratio is marked as thin, so that it spoils no other subgroup."""
    is_void = (pairs.values.reshape(-1, 2).min(axis=1) <= 0).repeat(2) & design.link.is_ratio
    counts = pairs.counts.copy()
    counts[is_void, 2:] = 0
    return replace(pairs, values=np.where(is_void, 1.0, pairs.values), counts=counts)


def _means(full: FullModel, contrasts: list[Contrast], over: str, cells: Any) -> Estimates:
    """On the link's scale: under the base and then under each target, in each of the `cells`."""
    design, is_corrected = full.stage.design, full.method.corrected
    scoring = partial(_rates, is_corrected) if _gives_rates(design) else None
    pairs = standardize(full, contrasts, over, cells, is_corrected, scoring).means
    if is_corrected and cells is not None:
        pairs = without_eventless(design, pairs)
    targets, bases = np.arange(len(pairs.values)).reshape(-1, 2).T
    wanted = np.append(bases[: len(bases) // len(contrasts)], targets)
    means = design.raw_outcome(pairs.values[wanted])
    # A mean on the link's scale is its comparison with the mean that stands for 0 there.
    values, (slopes, _) = design.link.compare(means, design.link.mean(0 * means))
    picked = np.eye(len(pairs.values))[wanted]
    return pairs.through(values, picked * slopes[:, None] * design.outcome.unit)


def _treatments(design: Design, compare: Any) -> list[Any]:
    if compare is not None:
        return list(compare)[::-1]
    if len(design.treatment.curve) > 1:
        raise ValueError(
            f"The response to {design.treatment.name!r} is a curve, so name the two doses whose "
            "mean outcomes are wanted, as in compare=(20, 10)."
        )
    return list(design.treatment.levels) or _DOSES


def mean_outcomes(
    analysis: Analysis, given: list[Any], compare: Any, alpha: float
) -> tuple[pd.DataFrame, tuple[Finding, ...]]:
    """By treatment, and then by the subgroups of the columns `given`."""
    design, link = analysis.fitted.design, analysis.fitted.design.link
    design.study.identification.require(Topic.MEAN_OUTCOMES)
    contrasts = read_contrasts(design, compare)
    index = pd.Index(_treatments(design, compare), name=design.treatment.name)
    if given:
        groupings = subgroups.read_groupings(analysis, given)
        asked = (contrasts, "all", given, _means)
        found, cells = subgroups.in_each_version(analysis, groupings, *asked)
        index = subgroups.repeated(cells, list(index), index.name)
        table = subgroups.cell_table(analysis, found, np.eye(len(cells)), index, alpha)
    else:
        found = [_means(each.full.flexible, contrasts, "all", None) for each in analysis.versions]
        table = pooled(found).table(link, index, alpha)
    table = table.filter(["effect", "std_err", "lower", "upper", "fmi"])
    table = table.rename(columns={"effect": "mean"})
    table["std_err"] *= link.mean_slopes(table["mean"].to_numpy())
    if measure(analysis) == "risk":
        # A mean that strays outside 0 and 1 stays so, for the two to differ by the effect.
        table["lower"] = np.maximum(table["lower"], np.minimum(table["mean"], 0))
        table["upper"] = np.minimum(table["upper"], np.maximum(table["mean"], 1))
    table.attrs["treatment"] = design.treatment.name
    return table, found[0].findings


def outcome_table(analysis: Analysis, given: list[Any], compare: Any, alpha: float) -> pd.DataFrame:
    table, findings = mean_outcomes(analysis, given, compare, alpha)
    contrasts = read_contrasts(analysis.fitted.design, compare)
    return subgroups.with_doubts(table, analysis, contrasts, "all", findings)
