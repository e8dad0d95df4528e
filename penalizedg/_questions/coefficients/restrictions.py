"""Tests of whole terms, in the forms that statsmodels gives them."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from ..._snmm.coefficients import Coefficients
from ..._utils.checks import Array, level_label, quoted


def whole_terms(table: Coefficients, positions: Array) -> dict[str, list[int]]:
    """These coefficients by their term as a formula has it: ``C(site)``, ``a``, ``a:C(site)``."""
    treatment, found = table.design.treatment, dict[str, list[int]]()
    for k in positions:
        name = table.terms[k]
        if table.treatments[k] >= 0:
            name = treatment.name if k in table.main else f"{treatment.name}:{name}"
        found.setdefault(name, []).append(k)
    return found


def joint_tests(tests: dict[str, Any]) -> WaldTestResults:
    """With clusters they are F tests, and otherwise chi-squared."""
    is_f = any(test.distribution == "F" for test in tests.values())
    rows = [
        (float(t.statistic), float(t.pvalue), int(t.df_num if is_f else t.df_denom))
        for t in tests.values()
    ]
    table = pd.DataFrame(rows, list(tests), ["statistic", "pvalue", "df_constraint"])
    if is_f:
        table["df_denom"] = [test.df_denom for test in tests.values()]
    return WaldTestResults(None, "F" if is_f else "chi2", None, table=table)


def _pairs(table: Coefficients, term: str, labels: Any) -> tuple[Array, list[str], Array]:
    """The restriction for each pair of a factor's levels, its name, and the factor's coding."""
    design, factors = table.design, dict[str, Any]()
    for name, places in whole_terms(table, table.all).items():
        parts = [design.columns[k].parts for k in table.columns[places]]
        if design.treatment.kind == "arms" and places[0] in table.main:
            factors[name] = places, design.treatment.levels, np.eye(len(places) + 1)[:, 1:]
        elif len(parts[0]) == len(set(table.treatments[places])) == 1:
            levels = design.levels.get(parts[0][0][0])
            if levels is not None:
                factors[name] = places, levels, np.array([p[0][1] for p in parts]).T
    if term not in factors:
        raise ValueError(f"{term!r} is not a factor; those are {quoted(factors, 20) or 'none'}.")
    places, levels, coding = factors[term]
    names = [level_label(level) for level in (levels if labels is None else labels)]
    if len(names) != len(levels):
        raise ValueError(f"factor_labels needs one name for each of {quoted(levels, 20)}.")
    pairs = list(combinations(range(len(levels)), 2))
    matrix = np.zeros((len(pairs), len(table)))
    matrix[:, places] = [coding[k] - coding[j] for j, k in pairs]
    return matrix, [f"{names[k]}-{names[j]}" for j, k in pairs], coding


def pairwise(
    t_test: Any, table: Coefficients, term: str, labels: Any, method: Any, alpha: float
) -> MultiCompResult:
    matrix, pairs, coding = _pairs(table, term, labels)
    tests = t_test(matrix)
    frame = tests.summary_frame(xname=pairs, alpha=alpha)
    for each in [method] if isinstance(method, str) else method:
        reject, pvalues, *_ = multipletests(np.atleast_1d(tests.pvalue), alpha, each)
        frame[f"pvalue-{each}"], frame[f"reject-{each}"] = pvalues, reject
    return MultiCompResult(
        result_frame=frame,
        contrasts=matrix,
        term=term,
        contrast_labels=pairs,
        term_encoding_matrix=coding,
    )
