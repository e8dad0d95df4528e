"""The summary of one fit."""

import numbers

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import Autoregressive

from .._inference.estimate import Estimate
from .._selection.criteria import choose
from .._utils.checks import Array
from .tables import Report, Table, number

CRITERION_LABELS = {"dric": "DRIC", "wald": "Wald", "stepwise": "Stepwise"}
_ADJUSTED = {
    "simultaneous": "Intervals and p-values are simultaneous over all candidate blip terms, "
    "so they hold after selection.",
    "one_step": "Intervals and p-values come from one step of the full model, "
    "and allow for selection one term at a time.",
}


def summarize(
    estimate: Estimate,
    alpha: float,
    title: str | None,
    adjusted: tuple[str, pd.DataFrame] | None,
    treatment_free: bool,
    propensity: bool,
    path: bool,
) -> Report:
    """`adjusted` is a post-selection method and its table."""
    naive, selection = estimate.table(alpha), estimate.selection
    blip = naive.iloc[estimate.kept_blip] if adjusted is None else adjusted[1]
    cov_type = estimate.options.cov_type if adjusted is None else "bias_reduced"
    parts: list[Table | str] = [
        _header(estimate, "Penalized G-estimation Results" if title is None else title, cov_type),
        _coefficients(blip, alpha),
    ]
    selected = estimate.selected_modifiers
    if dropped := [
        name
        for name in estimate.coefficients.column_names(estimate.coefficients.modifiers)
        if name not in selected
    ]:
        parts.append(f"Dropped candidates: {', '.join(dropped)}")
    if treatment_free:
        parts.append(
            _coefficients(
                naive.iloc[estimate.coefficients.treatment_free], alpha, "Treatment-free model"
            )
        )
    if propensity:
        parts.append(_propensity(estimate))
    if path and len(selection.candidates) and len(selection.path.pen_wt) > 1:
        parts.append(_path(estimate))
        if estimate.options.criterion == "stepwise":
            moves = _changes(estimate, selection.path.params[selection.chosen], selection.params)
            parts.append(
                f"Chosen by a search from the start, and fitted unpenalized: {moves or 'no change'}"
            )
    if adjusted is not None:
        parts.append(f"{_ADJUSTED[adjusted[0]]} The main effect has every candidate at 0.")
    elif was_selected(estimate):
        parts.append("These intervals ignore selection; post_selection() gives ones that do not.")
    return Report(parts + _notes(estimate))


def was_selected(estimate: Estimate) -> bool:
    """Whether the data had a say in which terms are reported."""
    given = estimate.options.pen_wt
    is_unpenalized = (
        given is not None and not given.any() and estimate.options.criterion != "stepwise"
    )
    return bool(len(estimate.selection.candidates)) and not is_unpenalized


def correlation_label(estimate: Estimate) -> str:
    """The working structure's estimate in a few characters."""
    params = getattr(estimate.struct, "dep_params", None)
    if params is None:
        return "none"
    try:
        values = np.array(list(params.values()) if isinstance(params, dict) else params, float)
    except (TypeError, ValueError):
        return "see cov_struct"
    if values.ndim == 2 and len(values) == values.shape[1] > 1:
        values = values[np.triu_indices(len(values), 1)]
    if isinstance(estimate.struct, Autoregressive) and not estimate.struct.grid:
        return f"{values.item():.{3 if values.item() < 0.99 else 5}f} per unit time"
    if values.size <= 2:
        return ", ".join(number(value, 3) for value in values.ravel())
    return f"{number(values.min(), 3)} to {number(values.max(), 3)}"


def reference_label(estimate: Estimate) -> str:
    value = estimate.design.treatment.levels[0]
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return f"{value:.12g}" if is_number else str(value)


def _header(estimate: Estimate, title: str, cov_type: str) -> Table:
    design, selection = estimate.design, estimate.selection
    fewest, most = estimate.visits
    left = {
        "Outcome:": design.outcome.name,
        "Treatment:": design.treatment.name,
        "Reference level:": reference_label(estimate),
        "Structure:": estimate.struct_name,
        "Dependence:": correlation_label(estimate),
        "Weighting:": estimate.weighting + ", weighted" * design.weighted,
        "Propensity:": estimate.propensity_source,
        "Covariance type:": cov_type,
        "Converged:": "Yes" if selection.fit.converged[0] else "No",
    }
    right = {
        "Subjects:": f"{estimate.n_subjects:,}",
        "Rows used:": f"{design.n_rows:,}",
        "Rows dropped:": f"{design.n_missing + design.n_unweighted:,}",
        "Visits:": f"{fewest:,}" + f" to {most:,}" * (most > fewest),
        "Scale:": number(estimate.user_scale),
        "Penalty:": "none (refit)" if estimate.refitted else estimate.penalty_name,
        "Penalty weight:": f"{selection.pen_wt:.4g}",
        "Chosen by:": CRITERION_LABELS[estimate.options.criterion],
        "DRIC:": f"{selection.dric:.4f}",
    }
    if len(selection.path.pen_wt) == 1 and estimate.options.criterion != "stepwise":
        right["Chosen by:"] = "no tuning"
    if not was_selected(estimate):
        right["Penalty:"] = "none"
    pairs = zip(left.items(), right.items(), strict=True)
    return Table([[*first, *second] for first, second in pairs], "lrlr", title=title)


def _coefficients(table: pd.DataFrame, alpha: float, title: str = "") -> Table:
    rows = [
        [
            str(row.Index),
            number(row.coef),
            number(row.std_err),
            f"{row.z:.2f}",
            "<0.001" if row.pvalue < 0.001 else f"{row.pvalue:.3f}",
            number(row.lower),
            number(row.upper),
        ]
        for row in table.itertuples()
    ]
    headers = ["", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Table(rows, "lrrrrrr", headers, title)


def _propensity(estimate: Estimate) -> Table | str:
    params = estimate.propensity_coefficients()
    if params is None:
        return f"The propensities are {estimate.propensity_source}, and have no coefficients."
    rows = [[name, number(value)] for name, value in params.items()]
    return Table(rows, "lr", ["", "log odds"], "Propensity model")


def _changes(estimate: Estimate, before: Array, after: Array) -> str:
    """The candidates that enter and leave from one set of coefficients to another."""
    was, now = (params[estimate.selection.candidates] != 0 for params in (before, after))
    names = np.array(estimate.candidate_names)
    return " ".join([*(f"+{n}" for n in names[now & ~was]), *(f"-{n}" for n in names[was & ~now])])


def _path(estimate: Estimate) -> Table:
    """One line per distinct model, at the weight where it scores best."""
    selection, criterion = estimate.selection, estimate.options.criterion
    path = selection.path
    supports = path.params[:, selection.candidates] != 0
    models: dict[bytes, list[int]] = {}
    for k in np.flatnonzero(path.converged):
        models.setdefault(supports[k].tobytes(), []).append(int(k))
    rows, before = [], np.zeros(len(estimate.coefficients))
    for members in models.values():
        best = members[choose(path.take(np.array(members)), selection.scores[criterion][members])]
        scores = [
            f"{values[best]:.{4 if name == 'dric' else 1}f}"
            for name, values in selection.scores.items()
        ]
        rows.append(
            [
                _changes(estimate, before, path.params[best]) or "(none kept)",
                str(supports[best].sum()),
                f"{path.pen_wt[best]:.4f}"
                if path.pen_wt[best] >= 1e-3
                else f"{path.pen_wt[best]:.2g}",
                f"{path.df[best]:.2f}",
                *scores,
                ("start" if criterion == "stepwise" else "chosen")
                * bool(selection.chosen in members),
            ]
        )
        before = path.params[best]
    headers = [
        "Enters (+) or leaves (-)",
        "kept",
        "weight",
        "DF",
        *(CRITERION_LABELS[n] for n in selection.scores),
        "",
    ]
    return Table(rows, "l" + "r" * (len(headers) - 1), headers, "Selection path", wrap=True)


def _notes(estimate: Estimate) -> list[Table | str]:
    design = estimate.design
    notes: list[Table | str] = []
    if not len(estimate.coefficients.modifiers):
        notes.append("The model has no candidate modifier, so there was nothing to select.")
    if always := design.names(design.blip[list(estimate.options.unpenalized)]):
        notes.append(f"Always kept: {', '.join(always)}")
    if design.n_missing or design.n_unweighted:
        reasons = {"a missing value": design.n_missing, "a weight of zero": design.n_unweighted}
        notes.append(
            "Rows dropped: "
            + ", ".join(f"{n:,} for {why}" for why, n in reasons.items() if n)
            + "."
        )
    if design.missing_in:
        notes.append(f"Missing or undefined: {', '.join(design.missing_in)}")
    models = [("treatment-free", design.treatment_free, estimate.treatment_free)]
    if estimate.propensity_source != "known":
        models.append(("propensity", design.propensity, estimate.propensity_columns))
    for model, written, used in models:
        if redundant := design.names(written[~np.isin(written, used)]):
            notes.append(f"Redundant in the {model} model, and left out: {', '.join(redundant)}")
    return notes + [f"Warning: {finding.message}" for finding in estimate.findings]
