"""What a summary and a report say of an event study."""

from collections.abc import Iterator

import numpy as np

from ..._data.design import Design
from ..._questions.policies.event_study import StartEffects
from ..._questions.policies.rows import is_per_unit
from ..._utils.checks import plural
from .. import blocks
from ..formats.sentences import changed
from ..formats.tables import measured
from ..labels import Labels
from .tables import contrast_of, overall_table


def base_in_words(found: StartEffects) -> str:
    if found.memory == 0:
        base = "its last untreated period"
    elif found.memory == 1:
        base = "the mean of its untreated periods"
    else:
        base = (
            f"a mean of its untreated periods, in which each has about {found.memory:g} times the "
            "weight of the next"
        )
    leaning = " That needs parallel trends in those periods too." if found.memory else ""
    return f"Each subject was measured from {base}, as that best forecast the untreated.{leaning}"


def pretrend_in_words(found: StartEffects, design: Design, alpha: float) -> str:
    _, pvalue, drift, error = found.pretrend
    if np.isnan(pvalue):
        return "Too few periods come before the starts to test the earlier trends."
    test = f"the test of earlier trends gave {blocks.p_statement(pvalue)}"
    if not np.isnan(drift):
        unit = "period and unit" if is_per_unit(design) else "period"
        test = (
            f"Before their starts, the treated drifted from the others by {measured(drift, error)} "
            f"a {unit} (standard error {measured(error, error)}), and {test}"
        )
    verdict = "That does not prove them parallel."
    if pvalue < alpha:
        verdict = "So the trends may not be parallel, and the effects may be biased."
    return f"{test[0].upper()}{test[1:]}. {verdict}"


def notes(found: StartEffects, design: Design, alpha: float) -> list[str]:
    remarks = (finding.note for finding in found.findings)
    return [base_in_words(found), pretrend_in_words(found, design, alpha), *remarks]


def finding(found: StartEffects, design: Design, alpha: float, label: Labels) -> Iterator[str]:
    """For the sentences that open a report."""
    table, outcome = overall_table(found, design, alpha), label(design.outcome.name)
    clauses = [
        changed(contrast_of(design, arm, label), outcome, row, alpha, is_ratio=False)
        for arm, row in zip(found.arms, table.itertuples(), strict=True)
    ]
    visits, subjects = table["n_treated"].sum(), table["n_subjects"].sum()
    whom = f"{visits:,} treated {plural(visits, 'visit')} of {subjects:,} "
    whom += plural(subjects, "subject")
    yield f"On average over {whom}, {'; '.join(clauses)}."
    if found.pretrend.pvalue < alpha:
        test = blocks.p_statement(found.pretrend.pvalue)
        yield f"But the treated were changing differently before they started ({test})."


def methods(found: StartEffects) -> Iterator[str]:
    yield (
        "For the event study, a regression of the untreated rows on the periods and the covariates "
        "predicted each treated row's outcome without treatment, and the effects are means of the "
        "differences from that (Borusyak et al., 2024). That regression is not doubly robust."
    )
    yield base_in_words(found)
    if any(each.code == "few-treated" for each in found.findings):
        yield "Where few were treated, the untreated gave their variance (Conley and Taber, 2011)."
