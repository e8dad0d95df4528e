"""The tables and the summaries of strategies, and of rules that look ahead."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from .._data.links import Link
from .._questions.contrasts import EFFECT_COLUMNS
from .._questions.rules.gains import Gains
from .._questions.rules.rule import Aim, Regime, Rule
from .._questions.strategies.comparison import Comparison
from .._study.timeline import FROM_START
from .._utils.checks import Array, listed, plural
from . import blocks
from .decisions import gain_table, rule_in_words
from .formats.tables import Report, Table, measured, number
from .labels import Labels
from .plots import courses as plots

_MOST_PERIODS = 6  # in a printed table; `means` has them all
_MEASURES = {
    "outcome": "Mean {}",
    "share": "Risk of {}",
    "total": "Mean total of {}",
    "risk": "Cumulative risk of {}",
}


def _index(comparison: Comparison, first: int, by_visit: bool = True) -> pd.Index:
    """Any subgroups, the strategies from the `first` on, and the visits."""
    index = pd.Index(comparison.names[first:], dtype=object, name="strategy", tupleize_cols=False)
    if by_visit:
        index = pd.MultiIndex.from_product([index, comparison.visits], names=["strategy", "visits"])
    if (subgroups := comparison.subgroups) is None:
        return index
    outer = subgroups.repeat(len(index))
    inner = index.take(np.tile(np.arange(len(index)), len(subgroups)))
    levels = [each.get_level_values(k) for each in (outer, inner) for k in range(each.nlevels)]
    return pd.MultiIndex.from_arrays(levels)


def _with_times(table: pd.DataFrame, comparison: Comparison) -> pd.DataFrame:
    return table.assign(time=comparison.times * (len(table) // len(comparison.times)))


def _risk_limits(table: pd.DataFrame) -> Array:
    """From the log odds, whose error is the risk's over p (1 - p)."""
    risks, limits = table[["mean"]].to_numpy(), table[["lower", "upper"]].to_numpy()
    is_inside = (risks > 0) & (risks < 1)
    inner = np.where(is_inside, risks, 0.5)
    moved = expit(logit(inner) + (limits - risks) / (inner * (1 - inner)))
    return np.where(is_inside, moved, limits.clip(0, 1))


def restricted_table(comparison: Comparison, alpha: float) -> pd.DataFrame:
    if comparison.restricted is None:
        raise ValueError(
            "Restricted means are those of the time without an event that ends follow-up. This "
            "comparison has no such risks, or was saved without them."
        )
    count, index = len(comparison.names), _index(comparison, 0, by_visit=False)
    with np.errstate(invalid="ignore", divide="ignore"):  # there may be no event so far
        found = comparison.restricted.table(Link(), None, alpha)[EFFECT_COLUMNS]
    blocks = found.to_numpy().reshape(-1, 2 * count - 1, len(EFFECT_COLUMNS))
    effects = np.insert(blocks[:, count:], 0, np.nan, axis=1)
    names = ["mean", "std_err", "lower", "upper", "effect"]
    names += ["effect_std_err", "effect_lower", "effect_upper", "pvalue"]
    values = np.concatenate([blocks[:, :count, :4], effects], axis=2).reshape(len(index), -1)
    return pd.DataFrame(values, index, names).assign(time=comparison.times[-1])


def means_table(comparison: Comparison, alpha: float) -> pd.DataFrame:
    with np.errstate(invalid="ignore", divide="ignore"):  # a risk of 0 has no error
        table = comparison.means.table(Link(), _index(comparison, 0), alpha)
    table = table.rename(columns={"effect": "mean"}).drop(columns=["pvalue", "n_treated"])
    if comparison.restricted is not None or comparison.measure == "share":
        table[["lower", "upper"]] = _risk_limits(table)
    elif comparison.measure == "risk":
        table[["lower", "upper"]] = table[["lower", "upper"]].clip(0, 1)
    if comparison.followers is not None:
        table["n_followed"] = comparison.followers
    return _with_times(table, comparison)


def effects_table(comparison: Comparison, alpha: float) -> pd.DataFrame:
    with np.errstate(invalid="ignore", divide="ignore"):  # two strategies may agree so far
        table = comparison.effects.table(comparison.scale, _index(comparison, 1), alpha)
    table["pvalue"] = table["pvalue"].mask(table["std_err"] == 0, 1.0)
    return _with_times(table.drop(columns="n_treated"), comparison)


def measure_name(comparison: Comparison, label: Labels) -> str:
    return _MEASURES[comparison.measure].format(label(comparison.design.outcome.name))


def _shown(table: pd.DataFrame, comparison: Comparison) -> pd.DataFrame:
    """Of many periods, a few that are evenly spread and end with the last."""
    if comparison.design.study.timeline.periods is None:
        return table
    visits = table.index.get_level_values("visits")
    step = -(-comparison.visits[-1] // _MOST_PERIODS)
    return table[(visits % step == 0) | (visits == comparison.visits[-1])]


def strategy_name(key: tuple[Any, ...], comparison: Comparison, label: Labels) -> str:
    """`key` has any subgroup's levels, and then the strategy."""
    names = [] if comparison.subgroups is None else comparison.subgroups.names
    subgroup = [f"{label(str(n))} = {label.level(v)}" for n, v in zip(names, key, strict=False)]
    name, treatment = label.level(key[-1]), comparison.design.treatment
    if not isinstance(key[-1], str) and comparison.names == list(treatment.levels):
        name = f"{label(treatment.name)} = {name}"
    return ", ".join([*subgroup, name])


def _row_names(table: pd.DataFrame, comparison: Comparison, label: Labels) -> list[str]:
    by_time = comparison.design.study.timeline.periods is not None
    return [
        f"{strategy_name(key[:-1], comparison, label)}, "
        + (f"by {time:g}" if by_time else f"{key[-1]} {plural(key[-1], 'visit')}")
        for key, time in table["time"].items()
    ]


def restricted_block(comparison: Comparison, alpha: float, label: Labels) -> Table:
    table, periods = restricted_table(comparison, alpha), comparison.design.study.timeline.periods
    rows, error = [], table["std_err"].max()
    for key, row in table.iterrows():
        name = strategy_name(key if comparison.subgroups is not None else (key,), comparison, label)
        own = [measured(row[each], error, 2) for each in ("mean", "lower", "upper")]
        gain = ["", "", ""]
        if not np.isnan(row.effect):
            gain = [measured(row[f"effect{end}"], error, 2) for end in ("", "_lower", "_upper")]
        rows.append([name, *own, *gain])
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    what = f"Mean visits without the event, of {comparison.visits[-1]}"
    if periods is not None:
        what = f"Restricted mean {label(periods.time)} to the event, up to {comparison.times[-1]:g}"
    return Table(rows, "l", ["", "mean", *limits, "difference", *limits], what, wrap=True)


def comparison_parts(comparison: Comparison, alpha: float, label: Labels) -> list[Table | str]:
    design, means = comparison.design, _shown(means_table(comparison, alpha), comparison)
    columns = ["mean", "std_err", "lower", "upper"]
    rows = [
        [name, *map(number, values)]
        for name, values in zip(
            _row_names(means, comparison, label), means[columns].to_numpy(), strict=True
        )
    ]
    headers = [
        "",
        "risk" if comparison.measure in ("risk", "share") else "mean",
        "std err",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    periods = design.study.timeline.periods
    if periods is not None or comparison.followers is not None:
        counts = means["n_followed" if periods is None else "n_subjects"]
        rows = [[*row, f"{count:,}"] for row, count in zip(rows, counts, strict=True)]
        headers.append("followed" if periods is None else "at risk")
    title = f"{measure_name(comparison, label)} under each strategy"
    count = means.index.get_level_values("visits").nunique()
    rules = range(0, len(rows), count) if count > 1 else range(0)  # between the strategies
    parts: list[Table | str] = [Table(rows, "l", headers, title, rules, wrap=True)]
    if len(effects := _shown(effects_table(comparison, alpha), comparison)):
        first = strategy_name(
            tuple(comparison.names[:1]), replace(comparison, subgroups=None), label
        )
        title = f"Against {first}"
        names = _row_names(effects, comparison, label)
        parts.append(
            blocks.effects(
                effects,
                names,
                comparison.scale,
                alpha,
                title,
                rules=range(0, len(names), count) if count > 1 else (),
            )
        )
        if comparison.scale.is_ratio:
            parts.append(blocks.RATIO_NOTE)
        if effects["effect"].isna().any():
            parts.append("There is no ratio at a visit where one of the two means is 0.")
    if comparison.restricted is not None:
        parts.append(restricted_block(comparison, alpha, label))
    parts.append(how_followed(comparison, label))
    is_risk = comparison.measure == "risk"
    if comparison.followers is not None and periods is None:
        note = "'Followed' counts the subjects whose treatments were the strategy's for that long"
        if is_risk or design.study.can_end:
            note += ", or until their follow-up ended in an event"
        parts.append(f"{note}. The estimates use all subjects.")
    return [*parts, *(finding.note for finding in comparison.findings)]


def comparison_summary(comparison: Comparison, alpha: float, label: Labels) -> Report:
    study = comparison.design.study.in_brief(label.in_prose(comparison.design))
    return Report([*comparison_parts(comparison, alpha, label), study])


def plot_comparison(comparison: Comparison, alpha: float, label: Labels, ax: Any) -> Any:
    table, name = means_table(comparison, alpha), measure_name(comparison, label)
    keys = table.index.droplevel("visits")
    names = [strategy_name(k if keys.nlevels > 1 else (k,), comparison, label) for k in keys]
    table.index = pd.MultiIndex.from_arrays(
        [names, table.index.get_level_values("visits")], names=["strategy", "visits"]
    )
    if (periods := comparison.design.study.timeline.periods) is None:
        return plots.strategies(table, name, alpha, ax)
    return plots.risk_curves(table, periods.origin, (label(periods.time), name), alpha, ax)


def how_followed(comparison: Comparison, label: Labels) -> str:
    study = comparison.design.study
    timeline, leaving = study.timeline, "at each visit"
    if comparison.restricted is not None:
        leaving = "given the treatment and the covariates"
    elif study.dropout:
        leaving = "given the model of dropout"
    if timeline.periods is None:
        whose = "the study's" if timeline.clock == FROM_START else "each subject's"
        first = f"visit {timeline.opening + 1}" if timeline.opening else "first"
        start = f"Visits count from {whose} {first}."
    else:
        start = f"Risks count from {timeline.periods.origin:g} in {label(timeline.periods.time)}."
    return (
        f"{start} {how_measured(comparison, label)} Any who were no longer followed are taken to "
        f"have left at random, {leaving}."
    )


def how_measured(comparison: Comparison, label: Labels) -> str:
    death, outcome = comparison.design.study.timeline.death, label(comparison.design.outcome.name)
    if comparison.measure in ("outcome", "share"):
        return f"Each row is for {outcome} at the last of those visits."
    if comparison.measure == "total":
        dead = ", to which the dead add nothing" if death else ""
        return f"Each row is for the sum of {outcome} so far{dead}."
    return f"Each row is for the risk of {outcome} by then."


def in_words(rule: Rule, label: Labels) -> list[str]:
    """`rule_in_words`, for any costs. Each arm's own number moves that arm's main effect."""
    table, aim, design = rule.table, rule.aim, rule.table.design
    if not aim.varies:
        return rule_in_words(replace(rule, aim=Aim(aim.sign, aim.cost * aim.times)), label)
    if design.link.is_linear and all(isinstance(cost, float) for cost in aim.cost):
        params = rule.params.copy()
        params[table.main] -= aim.sign * aim.times * np.array(aim.cost) / design.outcome.unit
        return rule_in_words(Rule(table, params, Aim(aim.sign, 0.0)), label)
    reads = listed([*map(label, design.variables(rule.columns))] or ["no covariate"])
    return [
        f"treat when the benefit, which depends on {reads}, exceeds the row's cost; see assign()"
    ]


def regime_lines(regime: Regime, label: Labels) -> list[str]:
    if len(regime.rules) == 1:
        headings = ["Rule at the first visit" if regime.once else "Rule"]
    else:
        headings = [f"With {k} {plural(k, 'visit')} left" for k in range(1, regime.horizon + 1)]
    found = []
    for heading, rule in reversed(list(zip(headings, regime.rules, strict=True))):
        lines = in_words(rule, label)
        found += [f"{heading}: {lines[0]}."] if len(lines) == 1 else [f"{heading}:", *lines]
    return found


def gain_name(regime: Regime, label: Labels) -> str:
    aim, design = regime.rules[0].aim, regime.rules[0].table.design
    net = ""
    if aim.varies:
        net = ", net of costs"
    elif aim.cost != 0:
        net = f", net of a cost of {aim.cost:g}"
    span = "per visit" if regime.horizon == 1 else f"in total over {regime.horizon} visits"
    return f"{'Rise' if aim.sign > 0 else 'Fall'} in {label(design.outcome.name)} {span}{net}"


def regime_summary(regime: Regime, gains: Gains, alpha: float, label: Labels) -> Report:
    design, table = regime.rules[0].table.design, gain_table(gains, alpha)
    treatment = design.treatment
    names = [name.capitalize() for name in table.index]
    arms = [f"{label(treatment.name)} = {label.level(treatment.levels[k])}" for k in (0, gains.arm)]
    shares = [[name, f"{share:.1%}"] for name, share in zip(names, gains.shares, strict=False)]
    if regime.once:
        valued = "value the one decision, which holds at every visit"
    elif regime.horizon > 1:
        valued = f"are for each subject's first {regime.horizon} visits"
    else:
        valued = "value one visit's treatment, with the past as it was"
    counted = "Subjects treated at their first visit" if regime.horizon > 1 else "Visits treated"
    judged = f"{table['n_subjects'].iloc[0]:,} subjects (the others serve only for learning)"
    return Report(
        [
            *regime_lines(regime, label),
            blocks.effects(table, names, Link(), alpha, gain_name(regime, label)),
            Table(shares, "lr", ["", "share"], counted),
            f"Gains are over {arms[0]} for everyone, and to treat all is to give {arms[1]}. They "
            f"{valued}.",
            f"All are judged on the same {judged}, each by a rule that was learned without them. "
            "The rule in words is learned from everyone.",
            design.study.in_brief(label.in_prose(design)),
            *(finding.note for finding in gains.values.findings),
        ]
    )
