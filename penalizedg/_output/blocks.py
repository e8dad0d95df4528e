"""The tables that summaries and reports share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.design import Design
from .._data.links import Link
from .._fitting.fitted import FittedModel
from .._methods.evidence import TermEvidence
from .._utils.warnings import Finding
from .formats.tables import DASH, Table, number, p_value
from .labels import Labels

RATIO_NOTE = "Effects are ratios of means, and standard errors are those of their logarithms."


def _limits(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _fmi(row: Any) -> list[str]:
    if not hasattr(row, "fmi"):
        return []
    return [DASH if np.isnan(row.fmi) else f"{row.fmi:.2f}"]


def contrast_names(design: Design, label: Labels) -> list[str]:
    return label.contrasts(design.treatment, [column.name for column in design.treatment_columns])


def as_shown(table: pd.DataFrame, link: Link) -> pd.DataFrame:
    return table.assign(**{name: link.mean(table[name]) for name in ("coef", "lower", "upper")})


def coefficients(
    table: pd.DataFrame, fitted: FittedModel, alpha: float, label: Labels, title: str = ""
) -> Table:
    link, z = fitted.design.link, "t" if fitted.uses_t else "z"
    rows = [
        [
            label(row.Index),
            number(row.coef),
            number(row.std_err),
            f"{row.z:.2f}",
            p_value(row.pvalue),
            number(row.lower),
            number(row.upper),
            *_fmi(row),
        ]
        for row in as_shown(table, link).itertuples()
    ]
    headers = ["", "ratio" if link.is_ratio else "coef", "std err", z, f"P>|{z}|", *_limits(alpha)]
    headers += ["fmi"] * ("fmi" in table)
    return Table(rows, "l".ljust(len(headers), "r"), headers, title)


def without_tests(table: Table) -> Table:
    """A table of `coefficients` with only the estimates and their standard errors."""
    headers, *rows = (line[:3] for line in table.data)
    return Table(rows, "lrr", headers, table.title)


def effects(
    table: pd.DataFrame, names: Sequence[str], link: Link, alpha: float, title: str
) -> Table:
    rows = [
        [
            name,
            *map(number, (row.effect, row.std_err)),
            p_value(row.pvalue),
            number(row.lower),
            number(row.upper),
            *_fmi(row),
        ]
        for name, row in zip(names, table.itertuples(), strict=True)
    ]
    headers = ["", "ratio" if link.is_ratio else "effect", "std err", "p", *_limits(alpha)]
    headers += ["fmi"] * ("fmi" in table)
    return Table(rows, "l".ljust(len(headers), "r"), headers, title, wrap=True)


def average(fitted: FittedModel, alpha: float, label: Labels) -> Table | str:
    design, known = fitted.design, fitted.from_full_model
    names = contrast_names(design, label)
    if "average" not in known:
        reason = known.get("failure", "It needs the rows, which were removed.")
        return f"No average effect ({'; '.join(names)}). {reason}"
    table = known["average"].table(design.link, pd.Index(names), alpha)
    return effects(table, names, design.link, alpha, "Average effect")


def evidence(found: TermEvidence, label: Labels) -> Table:
    has_rivals, frame = found.confirmed is not None, found.frame()
    rows = [
        [
            label(row.Index),
            str(row.df),
            f"{row.statistic:.2f}",
            p_value(row.pvalue),
            p_value(row.adjusted_pvalue),
            "yes" if row.selected else "no",
            *([("yes" if row.confirmed else "no") * row.selected] if has_rivals else []),
            *_fmi(row),
        ]
        for row in frame.sort_values("pvalue", kind="stable").itertuples()
    ]
    headers = ["", "df", "statistic", "p", "adjusted p", "selected", *["confirmed"] * has_rivals]
    headers += ["fmi"] * ("fmi" in frame)
    return Table(
        rows, "l".ljust(len(headers), "r"), headers, "Evidence for each candidate", wrap=True
    )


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


def average_notes(fitted: FittedModel) -> list[Finding]:
    return list(getattr(fitted.from_full_model.get("average"), "findings", ()))
