"""How far a hidden confounder could move the average effects."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.reading.containers import names_as_list, several_columns
from ..._snmm.thin import HANDFUL
from ..._study.identification import Topic
from ..._utils.checks import Array, is_number, quoted
from ..._utils.errors import EstimationError
from ..._utils.warnings import FailedFitWarning, SparseModifierWarning, warn
from ..analysis import Analysis
from ..contrasts import read_contrasts
from ..effects.groupings import read_grouping
from ..effects.means import average
from ..effects.subgroups import average_table, cell_model
from ..estimates import Estimates
from .benchmark import covariates, read_benchmark, shares_of, subgroup_names
from .bounds import Bound, bounds_of, e_value, strength
from .scale import BiasScale, Question

_BOUNDS, _ROBUSTNESS = ["least", "most", "lower", "upper"], ["robustness", "robustness_ci"]
_USUAL_SHARE = 0.03  # a modest confounder, for a caller who names none
_MARKED = 3  # covariates in a plot that names none; weaker ones would crowd its corner
_MOST_PANELS = 12  # four rows of three fill a page


def read_shares(outcome: Any, treatment: Any, benchmark: Any) -> tuple[float, float]:
    if benchmark is not None and not (outcome is None and treatment is None):
        raise ValueError(
            "A benchmark sets outcome_share and treatment_share, so pass either it or them. The "
            "table's attrs list a benchmark's shares, if you want to vary one."
        )
    outcome, treatment = (_USUAL_SHARE if each is None else each for each in (outcome, treatment))
    if not (is_number(outcome) and 0 <= outcome <= 1):
        raise ValueError(f"outcome_share must be between 0 and 1; got {outcome!r}.")
    if not (is_number(treatment) and 0 <= treatment < 1):
        raise ValueError(
            f"treatment_share must be between 0 and 1, and below 1; got {treatment!r}."
        )
    return float(outcome), float(treatment)


def _answer(
    analysis: Analysis, given: list[Any], over: str, differences: bool
) -> tuple[Estimates, BiasScale, Array]:
    """In one data set: what `bounds_of` takes, the source of its S, and the thin subgroups."""
    design, method = analysis.fitted.design, analysis.fitted.method
    full, contrasts = analysis.full.flexible, read_contrasts(design, None)
    subgroups, within = None, np.eye(1)
    if given:
        groupings = [read_grouping(design, analysis.source, column) for column in given]
        full, cells, index, _ = cell_model(analysis, groupings, given)
        subgroups, within = (len(index), cells.codes), np.eye(len(index))
        within = (within - within[0])[1:] if differences else within
    found = average(full, contrasts, over, subgroups)
    weights = np.kron(np.eye(len(contrasts)), within)
    bias = BiasScale(full.stage, method, Question(contrasts, over, subgroups, weights))
    answer = found.combined(weights).joined(bias.effects).joined(bias.scales)
    return answer, bias, found.is_thin(weights) & bool(given)


def bounded(analysis: Analysis, *question: Any) -> tuple[list[Bound | None], list[BiasScale]]:
    """For each row of `average_table`. A subgroup with a handful of subjects has no bound."""
    answers, scales, thin = zip(*(_answer(v, *question) for v in analysis.versions), strict=True)
    pairs = zip(bounds_of(list(answers)), np.any(thin, axis=0), strict=True)
    return [None if is_thin else bound for bound, is_thin in pairs], list(scales)


def _shares(scales: list[BiasScale], names: list[str]) -> Array:
    return np.mean([shares_of(each, names) for each in scales], axis=0).clip(0, 1)


def _row(bound: Bound | None, size: float, alpha: float) -> list[float]:
    if bound is None:
        return [np.nan] * 6
    limits = bound.limits(size, alpha)
    return [*bound.bounds(size), *limits, bound.robustness, bound.robustness_ci(alpha)]


def _e_values(averages: pd.DataFrame, differences: bool) -> dict[str, Array]:
    """Two subgroups can be confounded in opposite ways, so each need move by only the root."""
    effect, lower, upper = np.log(averages[["effect", "lower", "upper"]].to_numpy().T)
    nearer, count = np.maximum(np.maximum(lower, -upper), 0), 1 + differences
    return {"e_value": e_value(effect / count), "e_value_ci": e_value(nearer / count)}


def sensitivity_table(
    analysis: Analysis,
    given: list[Any],
    over: str,
    differences: bool,
    shares: tuple[float, float],
    benchmark: Any,
    alpha: float,
) -> pd.DataFrame:
    analysis.fitted.design.study.identification.require(Topic.SENSITIVITY)
    stage = analysis.stages[0]  # first, as without the rows no other error would be the cause
    names = None if benchmark is None else read_benchmark(stage, benchmark, given)
    averages = average_table(analysis, given, over, differences, None, alpha)
    bounds, scales = bounded(analysis, given, over, differences)
    used = np.outer(shares, np.ones(len(bounds))) if names is None else _shares(scales, names)
    rows = [_row(each, size, alpha) for each, size in zip(bounds, strength(*used), strict=True)]
    table = pd.DataFrame(rows, averages.index, _BOUNDS + _ROBUSTNESS)
    table.insert(0, "effect", averages["effect"].to_numpy())
    if analysis.fitted.design.link.is_ratio:
        with np.errstate(over="ignore", divide="ignore"):
            table[_BOUNDS] = np.exp(table[_BOUNDS])
            table = table.assign(**_e_values(averages, differences))
    if len(thin := table.index[table["least"].isna() & table["effect"].notna()]):
        warn(
            f"There are no bounds for {quoted(thin)}: they need more than {HANDFUL} "
            f"{stage.products.unit_name} with each treatment in a subgroup. Merge small subgroups.",
            SparseModifierWarning,
        )
    if "fmi" in averages:
        table["fmi"] = averages["fmi"].to_numpy()
    table.attrs.update(
        averages.attrs, outcome_share=used[0].tolist(), treatment_share=used[1].tolist()
    )
    return table


class Contours(NamedTuple):
    """What a plot shows of each effect: its bound, and the two shares of each benchmark."""

    index: pd.Index
    bounds: list[Bound | None]
    marks: list[dict[tuple[str, ...], Array]]


def contours(
    analysis: Analysis, given: list[Any], over: str, differences: bool, benchmark: Any
) -> Contours:
    """Without a `benchmark`, each effect gets the covariates that would move it most."""
    analysis.fitted.design.study.identification.require(Topic.SENSITIVITY)
    stage, shares = analysis.stages[0], {}
    listed = names_as_list(benchmark)
    if not isinstance(listed, list | tuple):  # a list may hold lists, each of which is one mark
        listed = several_columns(listed)
    named = [read_benchmark(stage, each, given) for each in listed]
    index = average_table(analysis, given, over, differences, None, 0.05).index
    if len(index) > _MOST_PANELS:
        raise ValueError(
            f"That is {len(index)} effects, and a figure holds {_MOST_PANELS}. Merge subgroups, "
            "or read the table of sensitivity()."
        )
    bounds, scales = bounded(analysis, given, over, differences)
    for names in named:
        shares[tuple(names)] = _shares(scales, names).T
    if benchmark is None and not stage.settings.known_scores:
        for name in covariates(stage.design):
            try:
                if name not in subgroup_names(given):
                    shares[name,] = _shares(scales, [name]).T
            except EstimationError as error:
                message = f"{name!r} is not marked, as the fit fails without it. {error}"
                warn(message, FailedFitWarning)
    marks = []
    for k in range(len(index)):
        ranked = sorted(shares, key=lambda names: -strength(*shares[names][k]))
        marks.append({names: shares[names][k] for names in ranked[: len(named) or _MARKED]})
    return Contours(index, bounds, marks)
