"""Findings that do not stop a fit but that its reader must know."""

import numpy as np

from .._correlation.choose import struct_findings
from .._data.panel import Panel, sum_chunks
from .._learning.shapes import set_aside_pvalues
from .._methods.base import Method
from .._methods.evidence import STRONG
from .._methods.selection import Selection
from .._snmm.events import event_sums
from .._snmm.products import CrossProducts
from .._snmm.thin import HANDFUL, thin_columns, thin_names
from .._stage.few_treated import rare_arms
from .._stage.stage import Stage
from .._study.identification import Topic
from .._utils import warnings as _warnings
from .._utils.checks import Array, quoted
from .._utils.warnings import Finding, Findings, remark, warning
from . import tuning
from .leaving import about_leaving, about_outcome
from .levels import about_time
from .spells import about_spells
from .treatment import about_treatment

_MOST_NAMED = 30  # thin columns; a long tail of levels is not worth a page
_FROZEN = (
    "The working correlation did not settle, so it is held at its estimate from the independence "
    "fit."
)
_REPAIRED = "The estimated working correlation was not safely positive definite and was repaired."


def diagnose(stage: Stage, selection: Selection, unsettled: bool, method: Method) -> list[Finding]:
    """`unsettled` says that the structure is frozen although the fit meant to iterate it."""
    products, thin = stage.products, list(_thin_candidates(stage))
    is_warned = any(finding.is_warning for finding in thin)
    return [
        *stage.design.findings,
        *struct_findings(stage.settings.struct, products),
        *_about_assignment(stage, method),
        *about_spells(stage),
        *_structure(selection, unsettled),
        *thin,
        *_set_aside(stage, selection),
        *(() if is_warned else _sparse_modifiers(products, selection.kept)),
        *_convergence(selection),
        *_outcome(products),
        *(() if stage.blips else (*about_outcome(stage), *about_leaving(stage))),
        *about_time(stage),
        *_few_clusters(products),
        *stage.remarks,
    ]


def _about_assignment(stage: Stage, method: Method) -> Findings:
    """The remarks say what the effect is of, so none is made of an instrument."""
    assignment = stage.design.study.identification.assignment(stage)
    adjusts = method.adjusts_for_past is not False and not stage.settings.known_scores
    return (f for f in about_treatment(assignment, adjusts) if f.is_warning or assignment is stage)


def _structure(selection: Selection, unsettled: bool) -> Findings:
    if unsettled or selection.fit.repaired[0]:
        yield warning(
            _warnings.CorrelationRepairWarning,
            "structure-repaired",
            f"{_FROZEN if unsettled else _REPAIRED} This can cost precision; a simpler cov_struct "
            "may suit the data better.",
        )


def _convergence(selection: Selection) -> Findings:
    converged = selection.path.converged
    if failed := np.count_nonzero(~converged):
        yield warning(
            _warnings.PathConvergenceWarning,
            "path-unconverged",
            f"{failed} of {len(converged)} penalty weights did not converge and were left "
            "out of the choice; see dric_path. Raising maxiter may help.",
        )


def _outcome(products: CrossProducts) -> Findings:
    design = products.coefficients.design
    if design.link.is_ratio:
        events = event_sums(design, products.panels)[design.blip[0]]
        terms = len(design.blip) // max(len(events) - 1, 1)
        if events.min() < tuning.EVENTS_PER_TERM * terms:
            where = " in the arm with the fewest" if len(events) > 1 else ""
            yield warning(
                _warnings.FewEventsWarning,
                "few-events",
                f"Few events: {events.min():.0f} rows have one{where}, for {terms} blip term(s). "
                f"With under {tuning.EVENTS_PER_TERM} for each, ratios can be biased and "
                "modifiers are seldom found. Use fewer candidates.",
            )
    elif (
        design.outcome.name in design.two_valued
        and not design.study.outcome.ends_follow_up
        and design.study.identification.covers(Topic.CHECKS_OF_LEVELS)
    ):
        yield remark(
            "binary-outcome",
            f"The outcome {design.outcome.name!r} has two values, so effects are differences in "
            "risk. For risk ratios, code it 0 and 1 and pass link='log'.",
        )


def _information_shares(chunk: Panel, columns: Array, treatments: Array, centres: Array) -> Array:
    deviations = (chunk.columns[columns] - centres[:, None]) * chunk.treatment_residual[treatments]
    shares = chunk.subject_sums(chunk.weights * deviations**2)
    return np.array([shares.sum(axis=1), (shares**2).sum(axis=1)])


def _sparse_modifiers(products: CrossProducts, kept: Array) -> Findings:
    """The kept modifiers whose information has a small effective number of subjects."""
    table = products.coefficients
    modifiers = np.intersect1d(kept, table.modifiers)
    if not len(modifiers := modifiers[table.columns[modifiers] < table.design.original.n_columns]):
        return
    columns = table.columns[modifiers]
    treatments, centres = table.treatments[modifiers], products.means[columns]
    total, squares = sum_chunks(products.panels, _information_shares, columns, treatments, centres)
    if sparse := table.column_names(modifiers[total**2 < tuning.LEAST_CARRIERS * squares]):
        yield warning(
            _warnings.SparseModifierWarning,
            "sparse-modifier",
            f"A handful of subjects, in effect fewer than {tuning.LEAST_CARRIERS}, carry the "
            f"estimate for {quoted(sparse)}. Its standard error is not reliable.",
        )


def _thin_candidates(stage: Stage) -> Findings:
    """The adaptive fit has set them aside, unless the treatment itself is thin."""
    design, panels = stage.design, stage.products.panels
    units = stage.products.unit_name
    if design.thin:
        named = ", ".join(design.thin[:_MOST_NAMED])
        if len(design.thin) > _MOST_NAMED:
            named += f", and {len(design.thin) - _MOST_NAMED} more"
        needed = "an event under each treatment" if design.link.is_ratio else "each treatment"
        yield remark(
            "set-aside",
            f"No effect of their own: {named}. Too few {units} have {needed} there, or "
            "the column repeats others. Those rows count, and take the reference level's effect, "
            "or the largest level's if they are the reference.",
        )
    elif design.blip[0] in (thin := thin_columns(design, panels)):
        if rare_arms(panels, design.treatment.kind == "dose") is not None:
            yield remark(
                "few-treated",
                f"The effect of {design.treatment.name!r} rests on {HANDFUL} {units} or fewer, so "
                "their noise is taken to be no less than the others'.",
            )
            return
        yield warning(
            _warnings.SparseModifierWarning,
            "thin-treatment",
            f"The effect of {design.treatment.name!r} rests on {HANDFUL} {units} or fewer, so no "
            "standard error is reliable. A rare arm can be merged with another, or left out.",
        )
    elif len(thin) and not (design.learned("treatment_free") or design.learned("blip")):
        yield warning(
            _warnings.SparseModifierWarning,
            "thin-candidates",
            f"A handful of {units}, {HANDFUL} or fewer, carry the effect for "
            f"{quoted(thin_names(design, panels, thin))}, so the standard errors and the evidence "
            "are not reliable. Merge rare levels, or use fit_adaptive(), which sets them aside.",
        )


def _set_aside(stage: Stage, selection: Selection) -> Findings:
    """Where leaving a thin column out of a model does harm."""
    design, products = stage.design, stage.products
    if not design.thin:
        return
    pvalues = set_aside_pvalues(products.panels, products.equation, selection.params)
    if clear := [name for name, pvalue in pvalues.items() if pvalue * len(pvalues) < STRONG]:
        yield warning(
            _warnings.DroppedModifierWarning,
            "set-aside-modifies",
            f"The effect clearly differs by {quoted(clear)} (adjusted p < {STRONG}), but one "
            f"treatment has too few {'events' if design.link.is_ratio else products.unit_name} "
            "there to fit that. The selected model and the tests leave it out. Report "
            "average_effect(by=) for it, or fit those rows on their own.",
        )
    lost = np.setdiff1d(
        design.original.treatment_free, [*design.treatment_free, *design.propensity]
    )
    if len(lost) and not stage.settings.known_scores:
        yield warning(
            _warnings.FewEventsWarning,
            "level-without-events",
            f"Some level of {quoted(design.variables(lost))} has no event, so only the propensity "
            "could adjust for it, and that lacks it. Leave those rows out with subset=: they say "
            "nothing of a ratio.",
        )


def _few_clusters(products: CrossProducts) -> Findings:
    if products.is_clustered and (effective := products.effective_units) < tuning.FEW_CLUSTERS:
        yield warning(
            _warnings.SparseModifierWarning,
            "few-clusters",
            f"There are only {products.n_units} clusters, which by their sizes count as "
            f"{effective:.1f}. That is too few for a reliable interval or test. To speak of these "
            "clusters alone, leave cluster= out and put them in the formula as a factor.",
        )
