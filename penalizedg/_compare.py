"""Several fits at once: side by side in a table, or ranked by working structure."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ._fitting.fitted import FittedModel
from ._identification.no_confounding import NoConfounding
from ._model import SNMMPenalizedG
from ._output import blocks
from ._output.formats.frames import from_frame
from ._output.formats.tables import DASH, Report, Table, measured
from ._output.labels import Labels
from ._output.policies.tables import contrast_of, overall_table
from ._output.summary import correlation_label, reference_label
from ._questions.policies.event_study import has_event_study
from ._utils.checks import check_choice, check_count
from ._utils.threads import single_threaded

_AVERAGE, _OVERALL = "Average effect", "Overall effect among the treated"


def _numbered(names: list[str]) -> list[str]:
    counts = Counter(names)
    return [f"{name} ({k + 1})" if counts[name] > 1 else name for k, name in enumerate(names)]


def _fitted_of(results: Any) -> FittedModel:
    if not hasattr(results, "_fitted"):
        raise TypeError(f"Expected results of SNMMPenalizedG.fit; got {type(results).__name__}.")
    return results._fitted


def summary_table(
    results: Any,
    names: Sequence[str] | None = None,
    *,
    labels: Mapping[str, str] | None = None,
    show: str = "std_err",
    post_selection: str | bool = False,
    alpha: float = 0.05,
    digits: int = 3,
    title: str = "",
) -> Report:
    """Put the average effects and the blip terms of several fits side by side.

    Parameters
    ----------
    results : list, dict or Series of results
        The fits, or what `compare_cov_structs` returned. The keys of a dict or Series name the
        columns. Any other frame of this package, such as a ``subgroup_table``, is set as it stands,
        with its `labels` and `title`: that is the way to have it in LaTeX or HTML.
    names : list of str, optional
        The columns' names. By default, the working structures.
    labels : dict, optional
        Readable names for variables, such as ``{"a": "Union"}``, for
        transforms as they are printed, for whole terms, or for the treatment's levels.
    show : {"std_err", "interval"}, default "std_err"
        What follows each estimate.
    post_selection : {"simultaneous", "one_step"} or bool, default False
        Report each fit's ``post_selection`` table, without the main effect. True is
        "simultaneous".
    alpha : float, default 0.05
        One less the coverage of the intervals.
    digits : int, default 3
        The number of decimals.
    title : str, optional
        A heading for the table.

    Returns
    -------
    statsmodels.iolib.summary.Summary
        One row for each term that any fit kept; a dash where a fit dropped it.
    """
    check_choice("show", show, ("std_err", "interval"))
    check_count("digits", digits, 0)
    if isinstance(results, pd.DataFrame):
        if "results" not in results:
            return Report([from_frame(results, Labels(labels), title)])
        results = results["results"]
    if isinstance(results, Mapping | pd.Series):
        names = [str(name) for name, _ in results.items()] if names is None else names
        results = [fit for _, fit in results.items()]
    fits = list(results) if isinstance(results, Iterable) else [results]
    estimates = [_fitted_of(fit) for fit in fits]
    names = _numbered([each.struct_name for each in estimates]) if names is None else list(names)
    if not fits or len(names) != len(fits):
        raise ValueError(
            f"Expected at least one fit, and a name for each; got {len(fits)} and {len(names)}."
        )

    method = "simultaneous" if post_selection is True else post_selection
    tables = [dict(_rows_of(fit, method, alpha).iterrows()) for fit in fits]
    terms: list[Any] = [key for table in tables for key in table if key[0] == _OVERALL]
    terms += [name for each in estimates for name in _average_names(each)]
    terms += [term for each in estimates for term in each.blip_names]
    labellers = [Labels(labels, each.design) for each in estimates]
    owners = {term: k for k, table in reversed(list(enumerate(tables))) for term in table}
    rows = []
    for term in dict.fromkeys(terms):
        if term not in owners:
            continue
        cells = [_row_name(term, labellers[owners[term]])]
        for by_term, each in zip(tables, estimates, strict=True):
            if term in by_term:
                cells.append(_cell(by_term[term], show, digits))
            else:
                cells.append(DASH if term in each.blip_names else "")
        rows.append(cells)
    facts = [
        ["Reference level", *map(Labels.level, labellers, map(reference_label, estimates))],
        ["Subjects", *(f"{each.n_subjects:,}" for each in estimates)],
        ["Rows", *(f"{each.design.n_rows:,}" for each in estimates)],
        ["Dependence", *map(correlation_label, estimates)],
    ]
    if any(each.imputations for each in estimates):
        facts.append(["Imputations", *(str(len(e.imputations or ()) or "none") for e in estimates)])
    assumed = [each.design.study.identification.name for each in estimates]
    if set(assumed) != {NoConfounding.name}:
        facts.append(["Assumes", *assumed])
    intervals = f"{100 * (1 - alpha):g}% intervals in brackets"
    note = "Standard errors in parentheses" if show == "std_err" else intervals
    if method:
        note += f", after selection ({method.replace('_', '-')})"
    elif any(each.was_selected for each in estimates):
        note += _selection_note(estimates, show)
    links = [each.design.link for each in estimates]
    if len(set(links)) > 1:
        facts.append(["Effects are", *("ratios" if k.is_ratio else "differences" for k in links)])
    if any(link.is_ratio for link in links):
        note += ". Under the log link, effects are ratios and standard errors those of their logs"
    dashes = " A dash marks a dropped term." if any(DASH in row for row in rows) else ""
    table = Table(rows + facts, "l", ["", *names], title, [len(rows)], width=0)
    return Report([table, f"{note}.{dashes}"])


def _selection_note(estimates: list[FittedModel], show: str) -> str:
    """A standard error never allows for the selection, and an interval may."""
    if show == "std_err" or not any(each.method.has_thresholds for each in estimates):
        return "; they ignore selection, which does not affect the average"
    if any(each.ignores_selection for each in estimates):
        return "; those of fit() ignore selection, which does not affect the average"
    return "; a selected modifier's allows for its selection"


def _rows_of(fit: Any, method: Any, alpha: float) -> pd.DataFrame:
    """A fit's average effects, and then its kept blip terms."""
    fitted = _fitted_of(fit)
    if method:
        table = fit._adjusted(method, alpha, None, False)
    else:
        table = fitted.table(alpha).iloc[fitted.kept_blip]
    table = blocks.as_shown(table, fitted.design.link)
    fit._analysis.completed()
    if fitted.answers.average is None:
        return table
    average = fit.average_effect(alpha=alpha).set_axis(pd.Series(_average_names(fitted)))
    if (starts := fitted.answers.event_study) is not None:
        design, label = fitted.design, Labels(None, fitted.design)
        arms = [contrast_of(design, arm, label) if starts.arms[1:] else "" for arm in starts.arms]
        names = pd.Series([(_OVERALL, arm) for arm in arms])
        average = pd.concat([overall_table(starts, design, alpha).set_axis(names), average])
    average = average.rename(columns={"effect": "coef"})
    return pd.concat([average, table]) if len(table) else average


def _average_names(fitted: FittedModel) -> list[tuple[str, str]]:
    columns = fitted.design.treatment_columns
    name = _AVERAGE
    if has_event_study(fitted.design):
        name += " at the start"
    elif fitted.design.population == "treated":
        name += " among the treated"
    return [(name, column.name if len(columns) > 1 else "") for column in columns]


def _row_name(key: str | tuple[str, str], label: Labels) -> str:
    if isinstance(key, str):
        return label(key)
    name, contrast = key
    return f"{label(name)}, {label(contrast)}" if contrast else label(name)


def _cell(row: pd.Series, show: str, digits: int) -> str:
    def text(column: str) -> str:
        value = row[column]
        rounds_to_nothing = abs(value) > 0 and row["std_err"] < 10.0**-digits
        return (
            measured(value, row["std_err"], digits) if rounds_to_nothing else f"{value:.{digits}f}"
        )

    spread = f"({text('std_err')})" if show == "std_err" else f"[{text('lower')}, {text('upper')}]"
    return f"{text('coef')} {spread}"


def compare_cov_structs(
    model: SNMMPenalizedG,
    cov_structs: Iterable[Any] = ("independence", "exchangeable", "ar1", "unstructured"),
    **fit_options: Any,
) -> pd.DataFrame:
    """Fit a model under several working structures, and rank them by precision.

    The measure is the log-determinant of the "bias_reduced" covariance of the blip, in the
    unpenalized fit with every candidate. It says nothing of bias; see ``feedback_test``.

    Parameters
    ----------
    model : SNMMPenalizedG
        The model, which is not changed.
    cov_structs : list of CovStruct or str
        By default, the four stock structures.
    **fit_options
        Passed to `SNMMPenalizedG.fit`.

    Returns
    -------
    DataFrame
        One row per structure, the best first: `log_det`, `selected_modifiers` and `results`.
    """
    if not isinstance(model, SNMMPenalizedG):
        raise TypeError(f"model must be an SNMMPenalizedG, such as results.model; got {model!r}.")
    structs = [cov_structs] if isinstance(cov_structs, str) else list(cov_structs)
    if not structs:
        raise ValueError("cov_structs is empty; name at least one structure.")
    rows = []
    for struct in structs:
        results = model._with_struct(struct).fit(**fit_options)
        stage, fitted = results._analysis.stage, results._fitted
        with single_threaded():
            job = partial(stage.solve, stopping=fitted.method.stopping)
            covariance = stage.run(job, fitted.frozen).sandwich.covariance("bias_reduced")
        blip = np.ix_(fitted.coefficients.blip, fitted.coefficients.blip)
        units = np.diag(fitted.coefficients.unscale[blip])
        log_det = np.linalg.slogdet(covariance[blip])[1] + 2 * np.log(units).sum()
        rows.append((log_det, results.selected_modifiers, results))
    names = pd.Index(_numbered([fit._fitted.struct_name for *_, fit in rows]), name="cov_struct")
    table = pd.DataFrame(rows, names, ["log_det", "selected_modifiers", "results"])
    return table.sort_values("log_det", kind="stable")
