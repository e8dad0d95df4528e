"""The summary of one fit."""

from functools import singledispatch

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import Autoregressive

from .._data.links import Link
from .._fitting.fitted import FittedModel, Imputations
from .._methods.base import Method
from .._methods.penalized.method import Penalized
from .._utils.checks import known, level_label, plural
from . import blocks, individual, placebo, words
from .formats.tables import Report, Table, number
from .labels import Labels
from .path_table import CRITERION_LABELS, path_parts
from .policies import tables as policy_tables

_MOST_NAMED = 5  # variables in a note; more would bury the ones that matter
_ADJUSTED = {
    "simultaneous": "Intervals and p-values are simultaneous over all candidate blip terms, "
    "so they hold after selection.",
    "one_step": "Intervals and p-values come from one step of the full model, "
    "and allow for selection one term at a time.",
}


def summarize(
    fitted: FittedModel,
    alpha: float,
    title: str | None,
    adjusted: tuple[str, pd.DataFrame] | None,
    treatment_free: bool,
    propensity: bool,
    path: bool,
    label: Labels,
) -> Report:
    """`adjusted` is a post-selection method and its table."""
    every, design = fitted.table(alpha), fitted.design
    blip = every.iloc[fitted.kept_blip] if adjusted is None else adjusted[1]
    cov_type = fitted.method.cov_type if adjusted is None else "bias_reduced"
    title = f"{fitted.method.name} G-estimation Results" if title is None else title
    late = [blocks.average(fitted, alpha, label)]
    late += blocks.first_stage(fitted, alpha, label)
    if (starts := fitted.answers.event_study) is not None:
        late.insert(0, policy_tables.overall_block(starts, design, alpha, label))
    parts: list[Table | str] = [_header(fitted, title, cov_type, label)]
    parts += [design.study.in_brief(label.in_prose(design)), *late]
    if len(blip):
        heading = "Selected model" if fitted.was_selected else "Model for the effect"
        table = blocks.coefficients(blip, fitted, alpha, label, heading)
        if fitted.answers.average is not None and not len(fitted.coefficients.modifiers):
            table = blocks.without_tests(table)  # the blip is the average, which has had its test
        parts.append(table)
    if adjusted is None:
        parts += unlike_the_average(fitted, alpha)
    if fitted.method.whole_terms and (found := known(fitted.answers.evidence)).terms:
        late.append(blocks.evidence(fitted, label))
        parts += [late[-1], *blocks.claims(found, label), modification_note(fitted)]
        if individual.differs_unnamed(fitted):
            parts.append(f"{individual.UNNAMED} {individual.ADVICE}")
    elif dropped := _dropped(fitted):
        parts.append(f"Dropped candidates: {', '.join(map(label, dropped))}")
    if treatment_free:
        untreated = every.iloc[fitted.coefficients.treatment_free]
        parts.append(blocks.coefficients(untreated, fitted, alpha, label, "Treatment-free model"))
    if propensity:
        parts.append(_propensity(fitted, label))
    if path and len(fitted.selection.candidates) and len(fitted.selection.path.pen_wt) > 1:
        parts += path_parts(fitted, label)
    if adjusted is not None:
        parts.append(_ADJUSTED[adjusted[0]])
    elif fitted.thresholds:
        parts.append(blocks.CONDITIONAL_NOTE)
    elif fitted.ignores_selection:
        remedy = "post_selection() gives ones that do not"
        parts.append(f"The selected model's intervals ignore selection; {remedy}.")
    parts += placebo.placebo_note(fitted, alpha)
    parts += notes(fitted, label) + [
        blocks.note_of(f, design, label) for f in blocks.findings(fitted)
    ]
    return Report(parts, [part for part in late if isinstance(part, Table)])


def unlike_the_average(fitted: FittedModel, alpha: float) -> list[str]:
    """Why a selected model that has one effect for everyone is far from the average effect."""
    main, average = fitted.coefficients.main, fitted.answers.average
    if average is None or len(fitted.kept_blip) > len(main):
        return []
    limits = fitted.table(alpha).iloc[main]
    if np.all((limits["lower"] <= average.values) & (average.values <= limits["upper"])):
        return []
    return [
        "The average effect differs from the model's coefficient, although no modifier is kept. "
        "The coefficient gives most weight to the rows whose treatment was least predictable, and "
        "is right only if the effect is the same for everyone. The average counts every row, and "
        "lets the effect vary. Report the average, or average_effect(over='overlap')."
    ]


def modification_note(fitted: FittedModel) -> str:
    statement = blocks.p_statement(known(fitted.modification_test).pvalue)
    return f"Test that the effect is the same for everyone: {statement}"


def _dropped(fitted: FittedModel) -> list[str]:
    selected, every = fitted.selected_modifiers, fitted.coefficients.modifiers
    return [name for name in fitted.modifier_names(every) if name not in selected]


def correlation_label(fitted: FittedModel) -> str:
    """The working structure's estimate in a few characters."""
    params = getattr(fitted.struct, "dep_params", None)
    if params is None:
        return "none"
    try:
        values = np.array(list(params.values()) if isinstance(params, dict) else params, float)
    except (TypeError, ValueError):
        return "see cov_struct"
    if values.ndim == 2 and len(values) == values.shape[1] > 1:
        values = values[np.triu_indices(len(values), 1)]
    if isinstance(fitted.struct, Autoregressive) and not fitted.struct.grid:
        gap, correlation = fitted.at_median_gap or (1, None)
        if gap != 1:
            return f"{correlation:.3f} at gap {gap:.4g}"
        return f"{values.item():.{3 if values.item() < 0.99 else 5}f} per unit time"
    if values.size <= 2:
        return ", ".join(number(value, 3) for value in values.ravel())
    return f"{number(values.min(), 3)} to {number(values.max(), 3)}"


def reference_label(fitted: FittedModel) -> str:
    return level_label(next(iter(fitted.design.treatment.levels), 0))


def _header(fitted: FittedModel, title: str, cov_type: str, label: Labels) -> Table:
    design, selection = fitted.design, fitted.selection
    fewest, most = fitted.visits
    n_dropped = sum(words.left_out(design).values())
    has_weights = design.weighted or design.study.dropout is not None
    left = {
        "Outcome:": label(design.outcome.name),
        "Treatment:": label(design.treatment.name),
        "Reference level:": label.level(reference_label(fitted)),
        "Structure:": fitted.struct_name,
        "Dependence:": correlation_label(fitted),
        "Weighting:": f"{fitted.weighting}, weighted" if has_weights else fitted.weighting,
        "Propensity:": fitted.propensity_source,
        "Covariance type:": cov_type,
        "Converged:": "Yes" if selection.fit.converged[0] else "No",
    }
    right = {
        "Subjects:": f"{fitted.n_subjects:,}",
        "Rows used:": f"{design.n_rows:,}",
        "Rows dropped:": f"{n_dropped:,}",
        "Visits:": f"{fewest:,} to {most:,}" if most > fewest else f"{fewest:,}",
        "Scale:": number(fitted.user_scale),
        **_tuning_facts(fitted.method, fitted),
    }
    if design.link != Link() or design.offsets:
        left["Link:"] = design.link.name
        role = " and ".join(design.offsets or ["offset"]).capitalize()
        columns = ", ".join(label(name or "given") for name in design.offsets.values())
        right[f"{role}:"] = columns or "none"
    if fitted.n_clusters:
        name = "Degrees of freedom:" if fitted.imputations is None else "Complete-data df:"
        left[name], right["Clusters:"] = f"{fitted.df:.1f}", f"{fitted.n_clusters:,}"
    if fitted.imputations is not None:
        left["Pooling:"], right["Imputations:"] = "Rubin's rules", f"{len(fitted.imputations):,}"
    pairs = zip(left.items(), right.items(), strict=True)
    return Table([[*first, *second] for first, second in pairs], "lrlr", title=title)


@singledispatch
def _tuning_facts(method: Method, fitted: FittedModel) -> dict[str, str]:
    return {
        "Error rate:": f"{method.error_rate:g}",
        "Candidate terms:": str(len(fitted.modifier_names(fitted.coefficients.modifiers))),
        "Selected terms:": str(len(fitted.selected_modifiers)),
        "Added terms:": str(len(fitted.design.added_terms)),
    }


@_tuning_facts.register
def _penalty_facts(method: Penalized, fitted: FittedModel) -> dict[str, str]:
    selection = fitted.selection
    facts = {
        "Penalty:": "none (refit)" if fitted.refitted else fitted.penalty_name,
        "Penalty weight:": f"{fitted.pen_wt:.4g}",
        "Chosen by:": CRITERION_LABELS[method.criterion],
        "DRIC:": f"{selection.dric:.4f}",
    }
    if len(selection.path.pen_wt) == 1 and method.criterion != "stepwise":
        facts["Chosen by:"] = "no tuning"
    if not fitted.was_selected:
        facts["Penalty:"] = "none"
    return facts


def _propensity(fitted: FittedModel, label: Labels) -> Table | str:
    params = fitted.propensity_coefficients()
    if params is None:
        return f"The propensities are {fitted.propensity_source}, and have no coefficients."
    if isinstance(params, pd.Series):
        params = params.to_frame(
            "coef" if fitted.design.assigned.treatment.kind == "dose" else "log odds"
        )
    rows = [[label(name), *map(number, values)] for name, values in params.iterrows()]
    headers = ["", *map(label, params.columns)]
    return Table(rows, "l", headers, "Propensity model")


def _row_counts(counts: list[tuple[str, int]], total: int, label: Labels) -> str:
    """The first few of `total` variables, each with its number of rows."""
    named = [f"{label(name)} ({n:,} {plural(n, 'row')})" for name, n in counts[:_MOST_NAMED]]
    text = ", ".join(named)
    if total > len(named):
        text += f", and {total - len(named)} more"
    return text


def imputed_note(imputations: Imputations, label: Labels) -> str:
    worst = sorted(imputations.filled.items(), key=lambda item: -item[1])
    if not worst:
        return "No covariate differs between the imputations, so they add no uncertainty."
    which = "Imputed" if imputations.by_us else "Differing between the imputations"
    counts = _row_counts(worst, len(worst), label)
    return f"{which}: {counts}. fmi is the fraction of missing information."


def notes(fitted: FittedModel, label: Labels) -> list[Table | str]:
    design = fitted.design
    notes: list[Table | str] = [blocks.RATIO_NOTE] if design.link.is_ratio else []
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
    if fitted.frozen and fitted.weighting == "sequential" and not fitted.method.freezes:
        notes.append("The working correlation was estimated once, and held.")
    if fitted.weighting == "independence":
        has_weights = design.weighted or design.study.dropout is not None
        apart = " apart from their weights" if has_weights else ""
        notes.append(
            f"The weighting counts all visits alike{apart}, in the average effect too. There the "
            "working correlation only removes noise that a subject's earlier visits predict."
        )
    if not len(fitted.coefficients.modifiers):
        notes.append("The model has no candidate modifier, so there was nothing to select.")
    kept_always = design.original.blip[list(fitted.method.unpenalized)]
    if always := design.names(np.intersect1d(design.blip, kept_always)):
        notes.append(f"Always kept: {', '.join(map(label, dict.fromkeys(always)))}")
    notes += design.study.identification.notes(design, label.in_prose(design))
    if past := list(words.the_past(design, label.in_prose(design))):
        notes.append(" ".join([*past, "history=False fits the formula alone."]))
    if leaving := list(words.follow_up(design, label.in_prose(design))):
        is_unasked = design.study.dropout is not None and bool(design.study.dropout.reasons)
        notes.append(" ".join([*leaving, *(["dropout=False fits without."] if is_unasked else [])]))
    notes += blocks.with_and_without_weights(fitted)
    if fitted.imputations is not None:
        notes.append(imputed_note(fitted.imputations, label))
    if dropped := [f"{count:,} {why}" for why, count in words.left_out(design).items()]:
        notes.append(f"Rows dropped: {', '.join(dropped)}.")
    if design.flow.missing:
        worst, count = design.flow.most_missing(_MOST_NAMED), len(design.flow.missing)
        more = "; see sample_flow()" if count > len(worst) else ""
        notes.append(f"Missing or undefined: {_row_counts(worst, count, label)}{more}")
    in_formula = np.intersect1d(design.original.treatment_free, design.treatment_free)
    models = [("treatment-free", in_formula, fitted.treatment_free)]
    if fitted.propensity_source != "known":
        # Terms that a small sample had no room for are not redundant.
        offered = design.original.propensity[np.isin(design.original.propensity, design.propensity)]
        models.append(("propensity", offered, fitted.propensity_columns))
    for model, written, used in models:
        left_out = design.names(written[~np.isin(written, used)])
        if redundant := [name for name in left_out if name not in {c.name for c in design.past}]:
            names = ", ".join(map(label, redundant))
            notes.append(f"Redundant in the {model} model, and left out: {names}")
    return notes
