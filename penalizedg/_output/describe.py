"""The sample as a paper describes it: who was left out, and who got which treatment."""

import ast
import numbers
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from .._checks.balance import largest_difference
from .._data.design import Design
from .._data.formula.factors import bare_column
from .._data.panel import Panel
from .._data.reading import source as sources
from .._data.reading.missing_codes import is_code
from .._fitting.fitted import FittedModel
from .._questions.analysis import Analysis
from .._questions.effects.groupings import Grouping, coarse_grouping
from .._snmm.treatment import with_reference
from .._stage.stage import Stage
from .._utils.checks import Array, level_label, python_value
from .._utils.partitions import Partitions
from .formats.tables import DASH
from .labels import Labels

_TESTS = re.compile(r"[<>]|[=!]=|\b(?:isin|isclose|replace|map|between|eq|ne|[lg][te])\(")
_MOST_CODES = 6  # at one end of a variable: surveys use 94 to 99
_GROUPED_FROM = 10_000  # a smaller mean may be a year, which takes no thousands separator


def sample_flow(fitted: FittedModel) -> pd.DataFrame:
    design = fitted.design
    lost = {step: counts for step, counts in design.flow.lost.items() if counts[0]}
    used = (design.n_rows, fitted.n_subjects)
    steps = {"given": np.sum([used, *lost.values()], axis=0), **lost, "used": used}
    index = pd.Index(list(steps), name="step")
    return pd.DataFrame(np.array([*steps.values()]), index, ["rows", "subjects"]).astype("Int64")


def _arms(panel: Panel) -> Array:
    return with_reference(panel.treatment).argmax(axis=0)


def _treatment_groups(stage: Stage, source: sources.Source) -> Grouping:
    treatment = stage.design.treatment
    if treatment.kind != "dose":
        return Grouping(treatment.name, treatment.labels, stage.panels.map(_arms))
    (name, *_) = stage.design.factors[treatment.code].variables
    return coarse_grouping(name, source.column(name), stage.design.n_rows)


def _members(panel: Panel, codes: Array, count: int, first_only: bool) -> Array:
    rows = panel.weights > 0
    if first_only:
        rows &= panel.positions == 0
    return (codes == np.arange(count)[:, None]) & rows


def _counts(panel: Panel, members: Array) -> Array:
    members = np.vstack([members.any(axis=0), members])
    return np.array([members.sum(axis=1), (panel.subject_sums(1.0 * members) > 0).sum(axis=1)])


def _power_sums(column: pd.Series, members: Array, centre: float, apart: list[Any]) -> Array:
    values = column.to_numpy(float, na_value=np.nan)
    used = np.isfinite(values) & ~np.isin(values, apart)
    members, values = members & used, np.where(used, values - centre, 0)
    return np.array([members @ values**power for power in range(3)])


def _level_counts(column: pd.Series, members: Array, levels: list[Any]) -> Array:
    """Each arm's rows at each level, and then those at any other value."""
    codes, values = column.factorize()
    places, count = {level: k for k, level in enumerate(levels)}, len(levels)
    codes = np.array([*(places.get(python_value(v), count) for v in values), count])[codes]
    return np.array([np.bincount(codes[rows], None, count + 1) for rows in members])


def _distinct_by_arm(column: pd.Series, members: Array) -> list[set[Any]]:
    return [set(column[rows].dropna()) for rows in members]


def _ends(column: pd.Series, count: int) -> list[Any]:
    """The distinct values in order; of many, the first and the last `count`."""
    values = column.dropna().drop_duplicates()
    values = values.sort_values(key=None if _is_sortable(values) else lambda v: v.map(str))
    return [*values.iloc[:count].tolist(), *values.iloc[count:].iloc[-count:].tolist()]


def _is_sortable(values: pd.Series) -> bool:
    return not pd.api.types.infer_dtype(values).startswith("mixed")


def _written_numbers(node: ast.AST, names: dict[str, Any]) -> Iterator[float]:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        yield from (-number for number in _written_numbers(node.operand, names))
    elif isinstance(node, ast.Constant | ast.Name):
        value = node.value if isinstance(node, ast.Constant) else names.get(node.id)
        items = value if isinstance(value, list | tuple | set | dict) else [value]
        yield from (float(item) for item in items if isinstance(item, numbers.Real))
    else:
        for child in ast.iter_child_nodes(node):
            yield from _written_numbers(child, names)


def _compared_with(design: Design, name: str) -> list[float]:
    """The numbers that the formula tests a variable against."""
    tests = [f for f in design.factors.values() if name in f.variables and not f.is_column]
    tests = [factor for factor in tests if _TESTS.search(factor.code)]
    return [number for f in tests for number in _written_numbers(ast.parse(f.code), f.names)]


def _codes(values: list[float], tested: list[float]) -> list[float]:
    """The extremes of the sorted `values` that the formula sets apart, as in ``I(age == 999)``.

    They must lie off the scale of the others, as the last visit in ``I(visit == 9)`` does not.
    """
    for count in range(min(_MOST_CODES, len(values) - 2), 0, -1):
        for outer, rest in ((values[-count:], values[:-count]), (values[:count], values[count:])):
            low, high = (rest[-1], outer[0]) if outer[0] > rest[-1] else (outer[-1], rest[0])
            is_negative, look_like_codes = outer[-1] < 0 <= rest[0], all(map(is_code, outer))
            is_far = high - low > (rest[-1] - rest[0]) / 2
            is_off = high - low > max(1, np.median(np.diff(rest)))
            # The tolerance is that of a code such as 999.9 which was stored in single precision.
            if np.isclose(np.c_[outer], tested, rtol=1e-7, atol=0).any(axis=1).all():
                is_apart = (is_off or is_negative) if look_like_codes else (is_off and is_far)
            else:  # as in I(age > 900)
                is_fenced = any(low <= number <= high for number in tested)
                is_apart = is_fenced and look_like_codes and is_off and (is_far or is_negative)
            if is_apart:
                return sorted([*outer, *_codes(rest, tested)])
    return []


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
    digits = np.clip(2 - np.floor(np.log10(variances[0]) / 2), 0, 12) if variances[0] > 0 else 2
    pairs = zip(means + centre, np.sqrt(variances), strict=True)
    separator = "," if abs(means[0] + centre) >= _GROUPED_FROM else ""
    form = f"z{separator}.{int(digits)}f"
    cells = [f"{mean:{form}} ({spread:{form}})".replace("nan", DASH) for mean, spread in pairs]
    return [*cells, _standardised(means[1:], variances[1:])]


def _share(counts: Array, totals: Array) -> list[Any]:
    counts = _with_overall(counts)
    shares = counts / _with_overall(totals)
    cells = [
        f"{count:,.0f} ({share:.1%})".replace("nan%", DASH)
        for count, share in zip(counts, shares, strict=True)
    ]
    return [*cells, _standardised(shares[1:], (shares * (1 - shares))[1:])]


def _variable_rows(
    design: Design, name: str, column: Partitions[pd.Series], members: Any, copies: int
) -> Iterator[tuple[str, list[Any]]]:
    """A variable's rows, each with the text that follows its name. Imputations are `copies`."""
    coded = {c: each for c, each in design.levels.items() if design.factors[c].variables == (name,)}
    most = max([sources.MAX_SUBGROUPS, *map(len, coded.values())])
    values = list(dict.fromkeys(map(python_value, chain(*column.gather(_ends, most)))))
    # C(site), or any other spelling that gives each value a level.
    is_factor = any(bare_column(code) or len(each) == len(values) for code, each in coded.items())
    is_number = all(isinstance(value, int | float) for value in values)
    apart: list[Any] = []
    if is_number and not is_factor:
        values = sorted(value for value in values if np.isfinite(value))
        apart = _codes(values, _compared_with(design, name))
    rest = [value for value in values if value not in apart]
    is_continuous = is_number and not is_factor and len(rest) > 2
    levels = apart if is_continuous else sources.levels_of(column, name)
    if levels is None and is_factor:
        order = {level: k for categories in coded.values() for k, level in enumerate(categories)}
        levels = sorted(values, key=lambda value: order.get(value, len(order)))
    counts = column.total(_level_counts, members, levels or []) / copies
    if levels is None:  # text or dates that the model reads only through a transform
        arms = [
            set().union(*arm) for arm in zip(*column.gather(_distinct_by_arm, members), strict=True)
        ]
        yield ", distinct values", [*(f"{len(s):,}" for s in (set().union(*arms), *arms)), np.nan]
    elif is_continuous:
        centre = rest[len(rest) // 2]
        yield (
            ", mean (SD)",
            _continuous(column.total(_power_sums, members, centre, apart) / copies, centre),
        )
    is_flag = levels == [0, 1] and not is_continuous
    for k, level in list(enumerate(levels or []))[is_flag:]:
        text = "" if is_flag else f": {level_label(level)}"
        if is_continuous:
            text += " (not in the mean)"
        yield f"{text}, n (%)", _share(counts[:, k], counts.sum(axis=1))


def baseline_table(analysis: Analysis, first_only: bool, label: Labels) -> pd.DataFrame:
    stage, source = analysis.versions[0].stage, analysis.versions[0].source
    periods = stage.design.study.timeline.periods
    if periods is not None and stage.design.study.pattern.has_fixed_arms:
        first_only = True  # the periods only repeat a subject
    groups = _treatment_groups(stage, source)
    members = stage.panels.map(_members, groups.codes, len(groups.levels), first_only)
    members = members.persist()
    counts = stage.panels.total(_counts, members)
    rows = [
        (name, [*(f"{count:,}" for count in each), np.nan])
        for name, each in zip(("Rows", "Subjects"), counts, strict=True)
    ]
    design, label = stage.design, label.of(stage.design)
    names = design.variables([*design.treatment_free, *design.blip, *design.propensity])
    if first_only and design.study.pattern.has_fixed_arms:  # a trial's table has no time
        names = [name for name in names if name != design.study.timeline.time]
    names = [name for name in names if periods is None or name not in periods.columns]
    with np.errstate(divide="ignore", invalid="ignore"):  # an arm can be empty at the first visit
        # The terms that the package added read no column of their own.
        for name in (name for name in names if name in source.names):
            every, copies = analysis.stacked(lambda _: members), len(analysis.versions)
            described = _variable_rows(design, name, analysis.stacked_column(name), every, copies)
            rows += [(label(name) + text, cells) for text, cells in described]
    arms = [f"{label(groups.name)}: {label.level(level)}" for level in groups.levels]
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
    if not analysis.has_rows or grid.name not in analysis.versions[0].source.names:
        return None
    return analysis.stacked_column(grid.name).total(_histogram, grid) / len(analysis.versions)
