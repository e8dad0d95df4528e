"""The summary of one fit."""

import numbers

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import Autoregressive

from .._inference.estimate import Estimate, Imputations
from .._inference.evidence import TermEvidence
from . import blocks, words
from .formats.tables import Report, Table, number, p_value
from .labels import Labels
from .path_table import CRITERION_LABELS, path_parts

_MOST_NAMED = 5  # variables in a note; more would bury the ones that matter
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
    label: Labels,
) -> Report:
    """`adjusted` is a post-selection method and its table."""
    naive, design, is_adaptive = (
        estimate.table(alpha),
        estimate.design,
        estimate.options.is_adaptive,
    )
    blip = naive.iloc[estimate.kept_blip] if adjusted is None else adjusted[1]
    cov_type = estimate.options.cov_type if adjusted is None else "bias_reduced"
    default = f"{'Adaptive' if is_adaptive else 'Penalized'} G-estimation Results"
    parts: list[Table | str] = [
        _header(estimate, default if title is None else title, cov_type, label)
    ]
    late = []
    if leads := adjusted is not None or not design.from_format_1:
        late.append(blocks.average(estimate, alpha, label))
        parts += late
    if len(blip):
        heading = "Selected model" if was_selected(estimate) else "Model for the effect"
        table = blocks.coefficients(blip, estimate, alpha, label, heading * leads)
        if "average" in estimate.from_full_model and not len(estimate.coefficients.modifiers):
            table = blocks.without_tests(table)  # the blip is the average, which has had its test
        parts.append(table)
    if is_adaptive and (found := estimate.from_full_model["evidence"]).terms:
        late.append(blocks.evidence(found, label))
        parts += [late[-1], *blocks.claims(found, label), modification_note(found)]
    elif dropped := _dropped(estimate):
        parts.append(f"Dropped candidates: {', '.join(map(label, dropped))}")
    if treatment_free:
        own = naive.iloc[estimate.coefficients.treatment_free]
        parts.append(blocks.coefficients(own, estimate, alpha, label, "Treatment-free model"))
    if propensity:
        parts.append(_propensity(estimate, label))
    if path and len(estimate.selection.candidates) and len(estimate.selection.path.pen_wt) > 1:
        parts += path_parts(estimate, label)
    if adjusted is not None:
        parts.append(_ADJUSTED[adjusted[0]])
    elif was_selected(estimate):
        whose = "The selected model's" if leads else "These"
        remedy = "; post_selection() gives ones that do not" * (estimate.imputations is None)
        parts.append(f"{whose} intervals ignore selection{remedy}.")
    parts += [
        *notes(estimate, label),
        *(each.note for each in [*estimate.findings, *blocks.average_notes(estimate)]),
    ]
    return Report(parts, [part for part in late if isinstance(part, Table)])


def modification_note(evidence: TermEvidence) -> str:
    assert evidence.test is not None
    shown = p_value(evidence.test.pvalue)
    shown = shown.replace("<", "< ") if shown.startswith("<") else f"= {shown}"
    return f"Test that the effect is the same for everyone: p {shown}"


def _dropped(estimate: Estimate) -> list[str]:
    selected, every = estimate.selected_modifiers, estimate.coefficients.modifiers
    return [name for name in estimate.modifier_names(every) if name not in selected]


def was_selected(estimate: Estimate) -> bool:
    """Whether the data had a say in which terms are reported."""
    given, searched = (
        estimate.options.pen_wt,
        estimate.options.criterion in ("stepwise", "adaptive"),
    )
    is_unpenalized = given is not None and not given.any() and not searched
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
        gap, correlation = estimate.at_median_gap or (1, None)
        if gap != 1:
            return f"{correlation:.3f} at gap {gap:.4g}"
        return f"{values.item():.{3 if values.item() < 0.99 else 5}f} per unit time"
    if values.size <= 2:
        return ", ".join(number(value, 3) for value in values.ravel())
    return f"{number(values.min(), 3)} to {number(values.max(), 3)}"


def reference_label(estimate: Estimate) -> str:
    value = next(iter(estimate.design.treatment.levels), 0)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return f"{value:.12g}" if is_number else str(value)


def _header(estimate: Estimate, title: str, cov_type: str, label: Labels) -> Table:
    design, selection = estimate.design, estimate.selection
    fewest, most = estimate.visits
    left = {
        "Outcome:": label(design.outcome.name),
        "Treatment:": label(design.treatment.name),
        "Reference level:": label.level(reference_label(estimate)),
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
        **(_search_facts(estimate) if estimate.options.is_adaptive else _penalty_facts(estimate)),
    }
    if design.link != "identity" or design.offsets:
        left["Link:"] = design.link
        role = " and ".join(design.offsets or ["offset"]).capitalize()
        right[f"{role}:"] = (
            ", ".join(label(v or "given") for v in design.offsets.values()) or "none"
        )
    if estimate.n_clusters:
        name = "Degrees of freedom:" if estimate.imputations is None else "Complete-data df:"
        left[name], right["Clusters:"] = f"{estimate.df:.1f}", f"{estimate.n_clusters:,}"
    if estimate.imputations is not None:
        left["Pooling:"], right["Imputations:"] = "Rubin's rules", f"{len(estimate.imputations):,}"
    pairs = zip(left.items(), right.items(), strict=True)
    return Table([[*first, *second] for first, second in pairs], "lrlr", title=title)


def _search_facts(estimate: Estimate) -> dict[str, str]:
    return {
        "Error rate:": f"{estimate.options.error_rate:g}",
        "Candidate terms:": str(len(estimate.modifier_names(estimate.coefficients.modifiers))),
        "Selected terms:": str(len(estimate.selected_modifiers)),
        "Added terms:": str(len(estimate.design.added_terms)),
    }


def _penalty_facts(estimate: Estimate) -> dict[str, str]:
    selection = estimate.selection
    facts = {
        "Penalty:": "none (refit)" if estimate.refitted else estimate.penalty_name,
        "Penalty weight:": f"{estimate.pen_wt:.4g}",
        "Chosen by:": CRITERION_LABELS[estimate.options.criterion],
        "DRIC:": f"{selection.dric:.4f}",
    }
    if len(selection.path.pen_wt) == 1 and estimate.options.criterion != "stepwise":
        facts["Chosen by:"] = "no tuning"
    if not was_selected(estimate):
        facts["Penalty:"] = "none"
    return facts


def _propensity(estimate: Estimate, label: Labels) -> Table | str:
    params = estimate.propensity_coefficients()
    if params is None:
        return f"The propensities are {estimate.propensity_source}, and have no coefficients."
    if isinstance(params, pd.Series):
        params = params.to_frame("coef" if estimate.design.treatment.kind == "dose" else "log odds")
    rows = [[label(name), *map(number, values)] for name, values in params.iterrows()]
    headers = ["", *map(label, params.columns)]
    return Table(rows, "l" + "r" * params.shape[1], headers, "Propensity model")


def _imputed(imputations: Imputations, label: Labels) -> str:
    worst = sorted(imputations.filled.items(), key=lambda item: -item[1])
    if not worst:
        return "No covariate differs between the imputations, so they add no uncertainty."
    return (
        ("Imputed: " if imputations.by_us else "Differing between the imputations: ")
        + ", ".join(f"{label(name)} ({n:,} row{'s' * (n > 1)})" for name, n in worst[:_MOST_NAMED])
        + f", and {len(worst) - _MOST_NAMED} more" * (len(worst) > _MOST_NAMED)
        + ". fmi is the fraction of missing information."
    )


def notes(estimate: Estimate, label: Labels) -> list[Table | str]:
    design = estimate.design
    notes: list[Table | str] = [blocks.RATIO_NOTE] * (design.link == "log")
    if len(design.treatment.curve) > 1:
        notes.append("The response is curved: average_effect(compare=...) compares two doses.")
    added, others = design.learned("treatment_free"), design.learned("propensity")
    if added:
        which = "and the propensity models" if set(added) == set(others) else "model"
        notes.append(f"Added to the treatment-free {which}: {words.learned(added, label)}")
    if others and set(added) != set(others):
        notes.append(f"Added to the propensity model: {words.learned(others, label)}")
    if shapes := [c.term for c in design.learned("blip")]:
        notes.append(
            "A curve or a product is kept with its lines, and their coefficients and the "
            f"treatment's mean something only together. See {', '.join(map(label, shapes))} with "
            "plot_effects(variable)."
        )
    is_news = not (estimate.options.is_adaptive or design.from_format_1)
    if estimate.held and estimate.weighting == "sequential" and is_news:
        notes.append("The working correlation was estimated once, and held.")
    if not len(estimate.coefficients.modifiers):
        notes.append("The model has no candidate modifier, so there was nothing to select.")
    kept_always = design.original.blip[list(estimate.options.unpenalized)]
    if always := design.names(np.intersect1d(design.blip, kept_always)):
        notes.append(f"Always kept: {', '.join(map(label, dict.fromkeys(always)))}")
    if estimate.imputations is not None:
        notes.append(_imputed(estimate.imputations, label))
    if design.n_missing or design.n_unweighted:
        reasons = {"a missing value": design.n_missing, "a weight of zero": design.n_unweighted}
        notes.append(
            "Rows dropped: "
            + ", ".join(f"{n:,} for {why}" for why, n in reasons.items() if n)
            + "."
        )
    if design.flow is not None and design.flow.missing:
        worst, count = design.flow.most_missing(_MOST_NAMED), len(design.flow.missing)
        notes.append(
            "Missing or undefined: "
            + ", ".join(f"{label(name)} ({n:,} row{'s' * (n > 1)})" for name, n in worst)
            + f", and {count - len(worst)} more; see sample_flow()" * (count > len(worst))
        )
    elif design.missing_in:
        notes.append(f"Missing or undefined: {', '.join(design.missing_in)}")
    models = [
        (
            "treatment-free",
            np.intersect1d(design.original.treatment_free, design.treatment_free),
            estimate.treatment_free,
        )
    ]
    if estimate.propensity_source != "known":
        models.append(("propensity", design.original.propensity, estimate.propensity_columns))
    for model, written, used in models:
        if redundant := design.names(written[~np.isin(written, used)]):
            notes.append(f"Redundant in the {model} model, and left out: {', '.join(redundant)}")
    return notes
