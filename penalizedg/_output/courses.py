"""The tables and the summaries of strategies, and of rules that look ahead."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._data.links import Link
from .._questions.courses.strategies import Comparison
from .._questions.rules.gains import Gains
from .._questions.rules.rule import Aim, Regime, Rule
from .._study.timeline import FROM_START
from .._utils.checks import listed, plural
from . import blocks
from .decisions import gain_table, rule_in_words
from .formats.tables import Report, Table, number
from .labels import Labels

_MEASURES = {"outcome": "Mean {}", "total": "Mean total of {}", "risk": "Cumulative risk of {}"}


def _index(comparison: Comparison, first: int) -> pd.MultiIndex:
    names = pd.Index(comparison.names[first:], dtype=object, tupleize_cols=False)
    return pd.MultiIndex.from_product([names, comparison.visits], names=["strategy", "visits"])


def means_table(comparison: Comparison, alpha: float) -> pd.DataFrame:
    with np.errstate(invalid="ignore", divide="ignore"):  # a risk of 0 has no error
        table = comparison.means.table(Link(), _index(comparison, 0), alpha)
    table = table.rename(columns={"effect": "mean"}).drop(columns=["pvalue", "n_treated"])
    if comparison.measure == "risk":
        table[["lower", "upper"]] = table[["lower", "upper"]].clip(0, 1)
    return table if comparison.followers is None else table.assign(n_followed=comparison.followers)


def effects_table(comparison: Comparison, alpha: float) -> pd.DataFrame:
    with np.errstate(invalid="ignore", divide="ignore"):  # two strategies may agree so far
        table = comparison.effects.table(comparison.design.link, _index(comparison, 1), alpha)
    table["pvalue"] = table["pvalue"].mask(table["std_err"] == 0, 1.0)
    return table.drop(columns="n_treated")


def measure_name(comparison: Comparison, label: Labels) -> str:
    return _MEASURES[comparison.measure].format(label(comparison.design.outcome.name))


def _row_names(index: pd.Index, label: Labels) -> list[str]:
    return [f"{label.level(name)}, {k} {plural(k, 'visit')}" for name, k in index]


def comparison_summary(comparison: Comparison, alpha: float, label: Labels) -> Report:
    design, means = comparison.design, means_table(comparison, alpha)
    columns = ["mean", "std_err", "lower", "upper"]
    rows = [
        [name, *map(number, values)]
        for name, values in zip(
            _row_names(means.index, label), means[columns].to_numpy(), strict=True
        )
    ]
    headers = [
        "",
        "risk" if comparison.measure == "risk" else "mean",
        "std err",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    if comparison.followers is not None:
        rows = [[*row, f"{count:,}"] for row, count in zip(rows, comparison.followers, strict=True)]
        headers.append("followed")
    title = f"{measure_name(comparison, label)} under each strategy"
    count = len(comparison.visits)
    rules = range(0, len(rows), count) if count > 1 else range(0)  # between the strategies
    parts: list[Table | str] = [Table(rows, "l", headers, title, rules, wrap=True)]
    if len(effects := effects_table(comparison, alpha)):
        title = f"Against {label.level(comparison.names[0])}"
        names = _row_names(effects.index, label)
        parts.append(blocks.effects(effects, names, design.link, alpha, title, rules=rules[:-1]))
        if design.link.is_ratio:
            parts.append(blocks.RATIO_NOTE)
        if effects["effect"].isna().any():
            parts.append("There is no ratio at a visit where one of the two means is 0.")
    leaving = "given the model of dropout" if design.study.dropout else "at each visit"
    parts.append(design.study.in_brief(label.in_prose(design)))
    timeline = design.study.timeline
    whose = "the study's" if timeline.clock == FROM_START else "each subject's"
    first = f"visit {timeline.opening + 1}" if timeline.opening else "first"
    parts.append(
        f"Visits count from {whose} {first}. {how_measured(comparison, label)} Any who were "
        f"no longer followed are taken to have left at random, {leaving}."
    )
    if is_risk := comparison.measure == "risk":
        parts.append(
            "Where the estimate of a risk would fall, it keeps its earlier value. Risks and their "
            "limits are kept between 0 and 1."
        )
    if comparison.followers is not None:
        note = "'Followed' counts the subjects whose treatments were the strategy's for that long"
        if is_risk or design.study.can_end:
            note += ", or until their follow-up ended in an event"
        parts.append(f"{note}. The estimates use all subjects.")
    return Report([*parts, *(finding.note for finding in comparison.findings)])


def how_measured(comparison: Comparison, label: Labels) -> str:
    death, outcome = comparison.design.study.timeline.death, label(comparison.design.outcome.name)
    if comparison.measure == "outcome":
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
