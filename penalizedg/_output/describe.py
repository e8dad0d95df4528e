"""The sample as a paper describes it: who was left out, and who got which treatment."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from .._data.formula.factors import bare_column
from .._data.panel import Panel
from .._data.reading import source as sources
from .._effects.analysis import Analysis
from .._effects.groupings import Grouping, coarse_grouping
from .._inference.balance import largest_difference
from .._inference.estimate import Estimate
from .._selection.problem import Problem
from .._snmm.treatment import with_reference
from .._utils.checks import Array, level_label


def sample_flow(estimate: Estimate) -> pd.DataFrame:
    design = estimate.design
    lost: dict[str, tuple[int, Any]]
    if design.flow is None:
        lost = {
            "missing": (design.n_missing, np.nan),
            "weight of zero": (design.n_unweighted, np.nan),
        }
    else:
        lost = design.flow.lost
    lost = {step: counts for step, counts in lost.items() if counts[0]}
    used = (design.n_rows, estimate.n_subjects)
    steps = {"given": np.sum([used, *lost.values()], axis=0), **lost, "used": used}
    index = pd.Index(list(steps), name="step")
    return pd.DataFrame(np.array([*steps.values()]), index, ["rows", "subjects"]).astype("Int64")


def _arms(panel: Panel) -> Array:
    return with_reference(panel.treatment).argmax(axis=0)


def _treatment_groups(problem: Problem, source: sources.Source) -> Grouping:
    treatment = problem.design.treatment
    if treatment.kind != "dose":
        return Grouping(treatment.name, treatment.labels, problem.panels.map(_arms))
    (name, *_) = problem.design.factors[treatment.code].variables
    return coarse_grouping(name, source.column(name), problem.design.n_rows)


def _members(pair: tuple[Panel, Array], count: int, first_only: bool) -> Array:
    panel, codes = pair
    return (codes == np.arange(count)[:, None]) & ((panel.positions == 0) | (not first_only))


def _counts(pair: tuple[Panel, Array]) -> Array:
    panel, members = pair
    members = np.vstack([members.any(axis=0), members])
    return np.array([members.sum(axis=1), (panel.subject_sums(1.0 * members) > 0).sum(axis=1)])


def _power_sums(pair: tuple[pd.Series, Array], centre: float) -> Array:
    values = pair[0].to_numpy(float, na_value=np.nan) - centre
    members, values = pair[1] & np.isfinite(values), np.nan_to_num(values, posinf=0, neginf=0)
    return np.array([members @ values**power for power in range(3)])


def _level_counts(pair: tuple[pd.Series, Array], levels: list[Any]) -> Array:
    codes = sources.level_codes(pair[0], levels)
    return np.array([np.bincount(codes[rows] + 1, None, len(levels) + 1)[1:] for rows in pair[1]])


def _first(column: pd.Series) -> list[Any]:
    return column.dropna().iloc[:1].tolist()


def _with_overall(sums: Array) -> Array:
    return np.concatenate([sums.sum(axis=-1, keepdims=True), sums], axis=-1)


def _standardised(means: Array, variances: Array) -> float:
    pooled = np.sqrt(np.mean(variances))
    return float(largest_difference(means) / pooled) if pooled > 0 else np.nan


def _continuous(sums: Array, centre: float) -> list[Any]:
    count, total, squares = _with_overall(sums)
    means = total / count
    variances = np.maximum(squares - count * means**2, 0) / (count - 1)
    # Three figures of the standard deviation are as many as a reader can use.
    digits = (
        int(np.clip(2 - np.floor(np.log10(variances[0]) / 2), 0, 12)) if variances[0] > 0 else 2
    )
    pairs = zip(means + centre, np.sqrt(variances), strict=True)
    cells = [f"{mean:,.{digits}f} ({spread:,.{digits}f})" for mean, spread in pairs]
    return [*cells, _standardised(means[1:], variances[1:])]


def _share(counts: Array, totals: Array) -> list[Any]:
    counts = _with_overall(counts)
    shares = counts / _with_overall(totals)
    cells = [f"{count:,} ({share:.1%})" for count, share in zip(counts, shares, strict=True)]
    return [*cells, _standardised(shares[1:], (shares * (1 - shares))[1:])]


def _covariate_rows(
    problem: Problem, source: sources.Source, members: Any, label: Callable[[str], str]
) -> Iterator[tuple[str, list[Any]]]:
    design = problem.design
    names = design.variables([*design.treatment_free, *design.blip, *design.propensity])
    factors = {bare[0] for code in design.levels if (bare := bare_column(code))}
    # A file of format 1 lacks the variables that it had only transformed.
    for name in (name for name in names if name in source.names):
        values = source.column(name)
        first, levels = next(chain(*values.gather(_first))), sources.levels_of(values, name)
        is_number = isinstance(first, int | float)
        if levels is not None and (not is_number or name in factors or len(levels) <= 2):
            counts = values.pair(members).total(_level_counts, levels)
            is_flag = levels == [0, 1]
            for k in range(is_flag, len(levels)):
                level = "" if is_flag else f": {level_label(levels[k])}"
                yield f"{label(name)}{level}, n (%)", _share(counts[:, k], counts.sum(axis=1))
        elif is_number:
            sums = values.pair(members).total(_power_sums, first)
            yield f"{label(name)}, mean (SD)", _continuous(sums, first)


def baseline_table(
    analysis: Analysis, first_only: bool, label: Callable[[str], str]
) -> pd.DataFrame:
    problem, source = analysis.problem, analysis.source
    groups = _treatment_groups(problem, source)
    members = problem.panels.pair(groups.codes).map(_members, len(groups.levels), first_only)
    members = members.persist()
    counts = problem.panels.pair(members).total(_counts)
    rows = [
        (name, [*(f"{count:,}" for count in each), np.nan])
        for name, each in zip(("Rows", "Subjects"), counts, strict=True)
    ]
    with np.errstate(divide="ignore", invalid="ignore"):  # an arm can be empty at the first visit
        rows += _covariate_rows(problem, source, members, label)
    arms = [f"{label(groups.name)}: {level_label(level)}" for level in groups.levels]
    cells, index = [row for _, row in rows], [name for name, _ in rows]
    return pd.DataFrame(cells, index, ["Overall", *arms, "std_diff"])


def _histogram(column: pd.Series, grid: pd.Index) -> Array:
    if isinstance(grid, pd.CategoricalIndex):
        counts = column.value_counts()
        return np.array([sum(n for v, n in counts.items() if v == level) for level in grid])
    values = column.dropna().to_numpy(float)
    return np.histogram(values, 40, (grid[0], grid[-1]))[0]


def rows_along(analysis: Analysis, grid: pd.Index) -> Array | None:
    """The rows at each level of a variable's `grid`, or in even bins of its range."""
    if analysis.rows is None or grid.name not in analysis.source.names:
        return None
    return analysis.source.column(grid.name).total(_histogram, grid)
