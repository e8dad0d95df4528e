"""A treatment rule, its gain and an effect's robustness, in words."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby, product
from typing import Any

import numpy as np
import pandas as pd

from .._data.formula.columns import Column
from .._data.formula.derived import Curve, Product
from .._data.links import Link
from .._questions.analysis import Analysis
from .._questions.rules.gains import Gains
from .._questions.rules.rule import Rule
from .._questions.sensitivity.table import bounded
from .._utils.checks import Array, level_label, listed
from .._utils.errors import EstimationError
from . import blocks
from .labels import Labels

POLICIES = ["rule", "treat all", "as given"]
_POINTS = 20_001  # along a variable's range; the turn between two is then found by halving
_HALVINGS = 30
_MORE_DECIMALS = 8  # the halvings find a cut to about as many beyond the usual ones
_MOST_CASES = 8  # combinations of levels; the formula is shorter than more lines


def robustness_sentences(analysis: Analysis, label: Labels, alpha: float) -> Iterator[str]:
    """One for each contrast."""
    names = blocks.contrast_names(analysis.fitted.design, label)
    try:
        bounds = bounded(analysis, [], "all", False)[0]
    except EstimationError as error:
        yield f"The sensitivity to hidden confounding could not be found. {error}"
        return
    for name, bound in zip(names, bounds, strict=True):
        assert bound is not None
        limit = bound.robustness_ci(alpha)
        weaker = f"from {limit:.1%} on" if limit else "even without one"
        which = f" ({name})" if len(names) > 1 else ""
        yield (
            f"To explain away the average effect{which}, a hidden "
            f"confounder would have to account for {bound.robustness:.1%} of what the "
            f"covariates leave unexplained in both the treatment and the outcome; {weaker}, "
            f"chance cannot be ruled out at the {100 * alpha:g}% level."
        )


def _actions(rule: Rule, label: Labels) -> list[str]:
    treatment = rule.table.design.treatment
    if list(treatment.levels) == [0, 1]:
        return ["do not treat", "treat"]
    return [f"give {label(treatment.name)} = {label.level(level)}" for level in treatment.levels]


def _for_all(action: str) -> str:
    plain = {"treat": "treat everyone", "do not treat": "treat no one"}
    return plain.get(action, f"{action} to everyone")


def _along(rule: Rule, grid: pd.Index, fixed: dict[str, Any], name: str) -> dict[int, str]:
    """For each arm that is ever given, the values of one variable at which it is."""

    def arms_at(values: Any) -> Any:
        return rule.arms(pd.DataFrame({grid.name: values, **fixed}))

    if isinstance(grid, pd.CategoricalIndex):
        arms = arms_at(list(grid))
        return {
            arm: f"{name} is {' or '.join(map(level_label, grid[arms == arm]))}"
            for arm in np.unique(arms)
        }
    points = np.linspace(grid[0], grid[-1], _POINTS)
    arms = arms_at(points)
    turns = np.flatnonzero(np.diff(arms))
    low, high = points[turns], points[turns + 1]
    if len(turns):
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_before = arms_at(middle) == arms[turns]
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    cuts = [_printed(cut, np.ptp(points)) for cut in low]
    found: dict[int, list[str]] = {}
    for (arm, _), start, end in zip(groupby(arms), ["", *cuts], [*cuts, ""], strict=True):
        between = f"{start} < {name} < {end}" if start else f"{name} < {end}"
        found.setdefault(arm, []).append(between if end else f"{name} > {start}")
    return {arm: " or ".join(stretches) for arm, stretches in found.items()}


def _printed(cut: float, width: float) -> str:
    """Four figures of the range, or of the cut itself where a long tail makes that the smaller.

    It also ends in a decimal that is not 0. No rounder value, such as a whole age or a date like
    20240701, then lies at it or between it and the true cut, which makes 4.9996 stay short of 5.
    """
    size = int(np.floor(np.log10(np.clip(abs(cut), width / 1e3, width))))
    texts = [f"{cut:z.{max(3 - size, 1) + more}f}" for more in range(_MORE_DECIMALS)]
    return next((text for text in texts if not text.endswith("0")), texts[0])


def _figures(rule: Rule, params: Array) -> int:
    """Four, and one more for each power of ten by which a score's terms cancel each other.

    A year's or a date's term is huge beside the score, and the constant takes it off again.
    """
    table, design = rule.table, rule.table.design

    def size(column: Column) -> float:
        if isinstance(column, Product):
            return float(np.prod([size(parent) for parent in column.parents]))
        return abs(column.centre) + column.unit

    sizes = [size(design.columns[k]) for k in table.columns[table.blip]]
    terms = np.abs(params[table.blip]) @ sizes
    # On the stored scale a column's spread is about 1, and so is the outcome's.
    spread = design.outcome.unit * min(float(np.linalg.norm(rule.params[table.modifiers])), 1)
    return 4 + int(np.rint(np.log10(np.clip(terms / spread, 1, 1e12)))) if spread else 4


def _by_cases(rule: Rule, label: Labels) -> list[str] | None:
    """For factors and at most one number: the thresholds at each combination of the levels."""
    design, actions = rule.table.design, _actions(rule, label)
    grids = []
    for name in design.variables(rule.columns):
        alone = [k for k in rule.columns if design.variables([k]) == [name]]
        grids.append(design.grid(name, np.array(alone, int)))
    *others, last = sorted(grids, key=lambda g: (not isinstance(g, pd.CategoricalIndex), len(g)))
    if np.prod([len(grid) for grid in others]) > _MOST_CASES:
        return None
    lines = []
    for levels in product(*others):
        fixed = {grid.name: level for grid, level in zip(others, levels, strict=True)}
        found = _along(rule, last, fixed, label(last.name))
        if -1 in found:  # a transform that is not defined throughout
            return None
        words = [f"{actions[arm]} when {found[arm]}" for arm in sorted(found) if arm]
        if 0 in found:
            words.append(f"otherwise {actions[0]}")
        text = ", ".join(words)
        if len(found) == 1:
            text = f"{_for_all(actions[min(found)])}, at every {label(last.name)} in the data"
        where = listed(f"{label(k)} is {level_label(v)}" for k, v in fixed.items()) if fixed else ""
        lines.append(f"where {where}, {text}" if fixed else text)
    return lines


def _by_formula(rule: Rule, label: Labels) -> list[str]:
    table, design, actions = rule.table, rule.table.design, _actions(rule, label)
    if rule.needs_mean or any(isinstance(design.columns[k], Curve) for k in rule.columns):
        names = [*map(label, design.variables(rule.columns))]
        names += [f"the {role}" for role in design.offsets if rule.needs_mean]
        what = f"{actions[1]} when the fitted benefit"
        if len(actions) > 2:
            what = "give the arm with the greatest fitted benefit if that"
        return [f"{what} exceeds {rule.aim.cost:g}, which assign() finds from {listed(names)}"]
    params, sums = rule.aim.sign * table.to_user(rule.params), []
    form = f".{_figures(rule, params)}g"
    for arm, main in enumerate(table.main):
        each = [k for k in table.modifiers if table.treatments[k] == arm and params[k]]
        names = [label(name) for name in design.names(table.columns[each])]
        terms = (
            f" {'-' if value < 0 else '+'} {abs(value):{form}} * {name}"
            for value, name in zip(params[each], names, strict=True)
        )
        sums.append(f"{params[main] - rule.aim.cost:{form}}{''.join(terms)}")
    if len(sums) == 1:
        return [f"{actions[1]} when {sums[0]} > 0, otherwise {actions[0]}"]
    scores = (
        f"{label.level(level)}: {score}"
        for level, score in zip(design.treatment.levels, ["0", *sums], strict=True)
    )
    return ["give the arm with the highest of these scores", *scores]


def rule_in_words(rule: Rule, label: Labels) -> list[str]:
    design = rule.table.design
    if not design.variables(rule.columns) and not (rule.needs_mean and design.offsets):
        return [_for_all(_actions(rule, label)[rule.arms(pd.DataFrame(index=[0]))[0]])]
    with suppress(EstimationError):  # a variable without a known range, or an offset
        if not (rule.needs_mean and design.offsets) and (lines := _by_cases(rule, label)):
            return lines
    return _by_formula(rule, label)


def gain_table(gains: Gains, alpha: float) -> pd.DataFrame:
    """Two policies that never differ have a difference of exactly 0, which needs no interval."""
    index = pd.Index([*POLICIES, *(f"rule less {name}" for name in POLICIES[1:])])
    with np.errstate(invalid="ignore"):
        table = gains.values.table(Link(), index, alpha).drop(columns="n_treated")
    table.loc[table["std_err"] == 0, ["effect", "lower", "upper", "pvalue"]] = [0.0, 0.0, 0.0, 1.0]
    return table.assign(share_treated=[*gains.shares, np.nan, np.nan])
