"""The tables that summaries and reports share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.design import Design
from .._data.links import Link
from .._fitting.fitted import FittedModel
from .._identification.instrument.tuning import STRENGTH_PER_TERM
from .._methods.evidence import TermEvidence
from .._questions.policies.event_study import has_event_study
from .._utils.checks import known
from .._utils.warnings import Finding
from .formats.tables import DASH, Table, measured, p_value
from .labels import Labels

RATIO_NOTE = "Effects are ratios of means, and standard errors are those of their logarithms."
_NOTABLE_SHIFT = 0.5  # standard errors; a bias of that size takes 95% coverage down to 92%
CONDITIONAL_NOTE = (
    "A selected modifier's interval allows for its selection, and so may include 0. Its p is the "
    "adjusted one of the evidence."
)


def _limits(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _with_fmi(rows: list[list[str]], headers: list[str], frame: pd.DataFrame) -> list[list[str]]:
    """The headers and the rows, each with its fraction of missing information if there is one."""
    if "fmi" not in frame:
        return [headers, *rows]
    shares = (DASH if np.isnan(share) else f"{share:.2f}" for share in frame["fmi"])
    return [[*row, last] for row, last in zip([headers, *rows], ["fmi", *shares], strict=True)]


def _numbers(value: float, row: Any) -> list[str]:
    """An estimate, its standard error and its limits."""
    values = (value, row.std_err, row.lower, row.upper)
    return [measured(each, row.std_err) for each in values]


def contrast_names(design: Design, label: Labels) -> list[str]:
    return label.contrasts(design.treatment, [column.name for column in design.treatment_columns])


def as_shown(table: pd.DataFrame, link: Link) -> pd.DataFrame:
    return table.assign(**{name: link.mean(table[name]) for name in ("coef", "lower", "upper")})


def coefficients(
    table: pd.DataFrame, fitted: FittedModel, alpha: float, label: Labels, title: str = ""
) -> Table:
    link, z = fitted.design.link, "t" if fitted.uses_t else "z"
    rows = []
    for row in as_shown(table, link).itertuples():
        coef, error, *limits = _numbers(row.coef, row)
        rows.append([label(row.Index), coef, error, f"{row.z:.2f}", p_value(row.pvalue), *limits])
    p = "p" if fitted.thresholds else f"P>|{z}|"
    headers = ["", "ratio" if link.is_ratio else "coef", "std err", z, p, *_limits(alpha)]
    headers, *rows = _with_fmi(rows, headers, table)
    return Table(rows, "l", headers, title)


def without_tests(table: Table) -> Table:
    """A table of `coefficients` with only the estimates and their standard errors."""
    headers, *rows = (line[:3] for line in table.data)
    return Table(rows, "lrr", headers, table.title)


def effects(
    table: pd.DataFrame,
    names: Sequence[str],
    link: Link,
    alpha: float,
    title: str,
    rules: Sequence[int] = (),
) -> Table:
    rows = []
    for name, row in zip(names, table.itertuples(), strict=True):
        effect, error, *limits = _numbers(row.effect, row)
        rows.append([name, effect, error, p_value(row.pvalue), *limits])
    headers = ["", "ratio" if link.is_ratio else "effect", "std err", "p", *_limits(alpha)]
    headers, *rows = _with_fmi(rows, headers, table)
    return Table(rows, "l", headers, title, rules, wrap=True)


def means(table: pd.DataFrame, names: Sequence[str], what: str, alpha: float, title: str) -> Table:
    pairs = zip(names, table.itertuples(), strict=True)
    rows = [[name, *_numbers(row.mean, row)] for name, row in pairs]
    headers, *rows = _with_fmi(rows, ["", what, "std err", *_limits(alpha)], table)
    return Table(rows, "l", headers, title, wrap=True)


def p_statement(pvalue: float) -> str:
    shown = p_value(pvalue)
    return f"p {shown.replace('<', '< ')}" if shown.startswith("<") else f"p = {shown}"


def average_name(design: Design) -> str:
    if (headline := design.study.identification.headline()) is not None:
        return headline
    if has_event_study(design):
        return "Average effect at the start"
    if design.population == "treated":
        return "Average effect among the treated"
    if design.study.timeline.periods and design.link.is_ratio and not design.flow.n_unknown_past:
        return "Average effect: the hazard ratio"
    if design.flow.n_unknown_past:
        return "Average effect from the second visit"
    return "Average effect"


def average(fitted: FittedModel, alpha: float, label: Labels) -> Table | str:
    design, answers = fitted.design, fitted.answers
    names = contrast_names(design, label)
    if answers.average is None:
        reason = answers.failure or "It needs the rows, which were removed."
        return f"No average effect ({'; '.join(names)}). {reason}"
    table = answers.average.table(design.link, pd.Index(names), alpha)
    return effects(table, names, design.link, alpha, average_name(design))


def first_stage(fitted: FittedModel, alpha: float, label: Labels) -> list[Table | str]:
    if (found := fitted.answers.first_stage) is None:
        return []
    design, table = fitted.design, found.table(fitted.design, alpha)
    outcome = label(design.outcome.name) + (" (ratio)" if design.link.is_ratio else "")
    names = [label(design.treatment.name), outcome, f"{outcome}, at the last visit"][: len(table)]
    (contrast,) = contrast_names(design.assigned, label)
    note = f"The instrument's strength is F = {found.strength:,.1f}."
    if found.strength < STRENGTH_PER_TERM:
        note += (
            " That is weak. An average's interval allows for it, and may be unbounded. The "
            "standard errors and the modifiers' intervals do not."
        )
    title = f"The instrument's own effect ({contrast})"
    return [effects(table, [f"on {name}" for name in names], Link(), alpha, title), note]


def with_and_without_weights(fitted: FittedModel) -> list[str]:
    """Both averages and whom each is for, where the weights for dropout move the answer."""
    weighted, plain, design = fitted.answers.average, fitted.answers.unweighted, fitted.design
    if weighted is None or plain is None:
        return []
    shifts = np.abs(weighted.values - plain.values) / weighted.errors
    if shifts.max() < _NOTABLE_SHIFT:
        return []
    k = int(shifts.argmax())
    first, second = (
        measured(design.link.mean(e.values[k]), e.errors[k]) for e in (weighted, plain)
    )
    note = (
        f"The weights matter. The average effect of {first} is for everyone, had they stayed. "
        f"Without them it is {second}, which compares only those who were seen."
    )
    if design.study.timeline.death is None:
        note += " If some left because they died, nobody should stand in for them: pass death=."
    return [note]


def evidence(fitted: FittedModel, label: Labels) -> Table:
    """Where terms were selected by their adjusted p-values, no other is shown."""
    found = known(fitted.answers.evidence)
    has_rivals, rows = found.confirmed is not None, []
    pvalues = {"p": "pvalue", "adjusted p": "adjusted_pvalue"}
    if fitted.method.has_thresholds:
        del pvalues["p"]
    frame = found.frame().sort_values("pvalue", kind="stable")
    for row in frame.itertuples():
        test = [f"{row.statistic:.2f}", *(p_value(getattr(row, k)) for k in pvalues.values())]
        rows.append([label(row.Index), str(row.df), *test, "yes" if row.selected else "no"])
        if has_rivals:
            confirmed = "yes" if row.confirmed else "no"
            rows[-1].append(confirmed if row.selected else "")
    headers = ["", "df", "statistic", *pvalues, "selected"]
    if has_rivals:
        headers.append("confirmed")
    headers, *rows = _with_fmi(rows, headers, frame)
    return Table(rows, "l", headers, "Evidence for each candidate", wrap=True)


def claims(found: TermEvidence, label: Labels) -> list[str]:
    """What the selection shows of each term that was selected but not confirmed."""
    if found.confirmed is None or found.rivals is None:
        return []
    return [
        f"Not confirmed: the modifier is {label(term)}, or {' or '.join(map(label, rivals))} "
        "in its place. The data do not settle which."
        if rivals
        else f"Not confirmed: the evidence for {label(term)} is weak."
        for term, rivals, is_open in zip(
            found.terms, found.rivals, found.selected & ~found.confirmed, strict=True
        )
        if is_open
    ]


def findings(fitted: FittedModel) -> list[Finding]:
    """Those of the fit, and then those of its average effect."""
    return [*fitted.findings, *getattr(fitted.answers.average, "findings", ())]


def note_of(finding: Finding, design: Design, label: Labels) -> str:
    """A finding is worded at the fit, before the outcome or the treatment has a label."""
    note = finding.note
    for lead, name in (("", design.outcome.name), ("The treatment ", design.treatment.name)):
        start = f"{lead}{name!r} "
        if note.startswith(start) and label(name) != name:
            return f"{lead}{label(name)!r} {note.removeprefix(start)}"
    return note
