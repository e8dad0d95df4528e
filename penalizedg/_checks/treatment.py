"""Findings about the treatment: its overlap, its propensities and its course over the visits."""

import numpy as np
from scipy.special import logit

from .._correlation.choose import is_diagonal
from .._data.panel import Panel, sum_chunks
from .._snmm.treatment import with_reference
from .._stage.stage import Stage
from .._study.identification import Topic
from .._utils import warnings as _warnings
from .._utils.checks import Array, quoted
from .._utils.warnings import Findings, remark, warning
from . import tuning


def about_treatment(stage: Stage, tests_past: bool) -> Findings:
    """`tests_past` says that the fit has adjusted for the past if it needed to."""
    yield from (_dose_overlap(stage) if stage.design.treatment.kind == "dose" else _overlap(stage))
    yield from _mismatch(stage)
    # A later stage of a recursion models the course itself.
    if not stage.blips and stage.design.study.identification.covers(Topic.CHECKS_OF_LEVELS):
        yield from _course(stage, tests_past)


def _cause(stage: Stage) -> str:
    treated = stage.treated
    if not (terms := treated.model.strongest(treated.panels, stage.design)):
        return ""
    if not (written := [term for term in terms if not stage.design.is_added(term)]):
        return f" That is mostly through {quoted(terms)}, which the fit added."
    return (
        f" That is mostly through {quoted(written)}: unless it is a confounder, leave it out with "
        "propensity=."
    )


def _dose_sums(chunk: Panel) -> Array:
    dose, residual = chunk.treatment[0], chunk.treatment_residual[0]
    return np.array([np.ones(chunk.n_rows), dose, dose**2, residual**2]) @ chunk.weights


def _dose_overlap(stage: Stage) -> Findings:
    weight, total, squares, unexplained = sum_chunks(stage.treated.panels, _dose_sums)
    if (overlap := unexplained / (squares - total**2 / weight)) < tuning.POOR_OVERLAP:
        yield warning(
            _warnings.OverlapWarning,
            "poor-overlap",
            f"Poor overlap: the propensity explains {1 - overlap:.0%} of the dose's variance. "
            f"The estimates rest on the small differences between similar rows' doses."
            + _cause(stage),
        )


def open_rows(chunk: Panel, known: bool) -> Array:
    """A known probability of 1 for the reference marks a visit that could not be treated."""
    assert chunk.propensity is not None
    return (chunk.propensity.sum(axis=0) > 0) | (not known)


def _arm_sums(chunk: Panel, known: bool) -> tuple[Array, Array]:
    assert chunk.propensity is not None
    chances, weights = with_reference(chunk.propensity), chunk.weights * open_rows(chunk, known)
    variances = chances * (1 - chances)
    rows = variances.min(axis=0) < [[np.inf], [tuning.NEAR_CERTAIN], [tuning.CERTAIN]]
    return rows @ weights, np.array([with_reference(chunk.treatment), variances]) @ weights


def _overlap(stage: Stage) -> Findings:
    """Overlap is the share of the treatment's variance that the propensity leaves."""
    sums = sum_chunks(stage.treated.panels, _arm_sums, stage.settings.known_scores)
    (weight, nearly, certain), (treated, variance) = sums
    overlap, near_certain = np.min(variance / (treated * (1 - treated / weight))), nearly / weight
    # A known certainty is part of the design, as in the last period of a stepped wedge.
    is_ruled_out = certain / weight > tuning.SOME_ROWS and not stage.settings.known_scores
    if overlap < tuning.POOR_OVERLAP or near_certain > tuning.MOST_ROWS or is_ruled_out:
        extreme = ""
        if near_certain > 0.01:
            extreme = (
                f", and is within {tuning.NEAR_CERTAIN} of 0 or 1 in {near_certain:.0%} of rows"
            )
        yield warning(
            _warnings.OverlapWarning,
            "poor-overlap",
            f"Poor overlap: the propensity explains {1 - overlap:.0%} of the treatment's "
            f"variance{extreme}.{_cause(stage)} The estimates rest "
            f"on the rows where {'either' if len(treated) == 2 else 'each'} treatment was "
            "plausible. Keep to those with subset=, or report average_effect(over='overlap').",
        )
    elif near_certain > tuning.SOME_ROWS:
        yield remark(
            "near-certain",
            f"The propensity is within {tuning.NEAR_CERTAIN} of 0 or 1 in {near_certain:.0%} of "
            "rows. Their effects, and so their share of the average, are extrapolated from the "
            "others.",
        )


def _agreement(chunk: Panel, assigned_once: bool) -> Array:
    """A treatment that was `assigned_once` counts once: the number of rows may depend on it."""
    residuals, shares = chunk.treatment_residual, 1 / chunk.spread(chunk.sizes) ** assigned_once
    weights = chunk.weights * shares
    sums = chunk.units.subject_sums(weights * residuals)
    # How much better one minus the propensities predicts the treatment, in log likelihood.
    gains = logit(np.clip(np.abs(residuals), 1e-12, 1 - 1e-12)) * (residuals != 0)
    reversals = chunk.units.subject_sums(weights * gains)
    weight, treated = np.full(len(residuals), weights.sum()), chunk.treatment @ weights
    moments = [np.sum(each**power, axis=1) for each in (sums, reversals) for power in (1, 2)]
    return np.array([weight, treated, *moments])


def _mismatch(stage: Stage) -> Findings:
    """What is amiss with propensities that the package did not fit itself."""
    products, design = stage.products, stage.design
    if len(products.treatment_model.params):
        return
    once = design.study.pattern.is_kept
    sums = sum_chunks(products.panels, _agreement, once)
    weight, treated, excess, squares, reversal, reversal_squares = sums
    least = max(tuning.REVERSED, tuning.REVERSED_Z * np.sqrt(reversal_squares[0]))
    spread = squares - excess**2 / products.n_units
    is_off = excess**2 > tuning.MISCALIBRATED_Z**2 * np.maximum(spread, weight / 100)
    if not (is_off.any() or (design.treatment.kind == "binary" and reversal[0] > least)):
        return
    k, levels = int(is_off.argmax()), design.treatment.levels
    given, seen = (treated - excess)[k] / weight[k], treated[k] / weight[k]
    advice = "Does the classifier reweight its classes, as class_weight does?"
    if design.treatment.kind == "dose":
        column = design.treatment_columns[k]
        facts = f"{given * column.unit:.3g}, and {column.name!r} averages {seen * column.unit:.3g}"
        advice = "They must be the dose's mean given the history, in its own units."
    else:
        counted = "subjects" if once else "rows"
        facts = f"{given:.0%}, and {seen:.0%} of {counted} have {levels[k + 1]!r}"
        if stage.settings.known_scores:
            other = repr(levels[0]) if len(levels) == 2 else "another arm"
            advice = (
                f"Are they probabilities of {other} instead? Or are there rows where treatment "
                "was unavailable, which need weights=?"
            )
    yield warning(
        _warnings.PropensityScoreWarning,
        "propensity-mismatch",
        f"The propensities do not match the treatments: they average {facts}. This can bias the "
        f"effects. {advice}",
    )


def _course(stage: Stage, tests_past: bool) -> Findings:
    course, name = stage.course, stage.design.treatment.name
    pattern = stage.design.study.pattern
    if pattern.is_kept:
        advice = " If it was randomised, pass propensity_scores=." if stage.fits_propensity else ""
        yield remark(
            "never-changes",
            f"The treatment {name!r} never changes within a subject. So the effect is that of "
            "having had it all along, averaged over the visits, and there are no delayed effects. "
            "Adjust only for the time and for what was known before it began." + advice,
        )
        if earlier := stage.design.earlier_outcomes:
            yield warning(
                _warnings.InputWarning,
                "mediator",
                f"{quoted(earlier)} is an earlier outcome, and the treatment never changes. So it "
                "is a mediator, and adjusting for it removes part of the effect. Leave it out, or "
                "use only its value from before the treatment began.",
            )
    elif pattern.resting is not None and stage.design.study.timeline.periods:
        yield remark(
            "never-stops",
            f"The treatment {name!r} never stops once it has started. The effect is that of being "
            "on it. Covariates measured after the start may be mediators.",
        )
        return
    elif pattern.resting is not None and not course.is_persistent:
        yield remark(
            "never-stops",
            f"The treatment {name!r} never stops once it has started, and the model knows who has. "
            "So the effect is that of starting it, at the visit of the start. For the effect by "
            "time since the start, use sustained_effects().",
        )
    elif pattern.resting is not None:
        yield remark(
            "never-stops",
            f"The treatment {name!r} never stops once it has started. So the effect mixes the "
            "visit at which it starts with all later ones, and is not the effect at any one time "
            "since the start. Covariates measured after the start, such as an earlier outcome, "
            "may be mediators. For the effect by time since the start, use sustained_effects().",
        )
    if course.crosses_over and stage.design.treatment.kind != "dose":
        yield from _crossover(stage)
    elif course.is_persistent:
        yield from _persistence(stage, tests_past and pattern.resting is None)


def _is_sequential(stage: Stage) -> bool:
    return stage.weighting == "sequential" and not is_diagonal(stage.settings.struct)


def _crossover(stage: Stage) -> Findings:
    """The last treatment settles the next one, so adjusting for it leaves nothing to compare."""
    name = stage.design.treatment.name
    fact = f"The treatment {name!r} changes at every visit, as in a crossover"
    if _is_sequential(stage):
        yield warning(
            _warnings.PropensityScoreWarning,
            "sequential-persistent",
            f"{fact}. If its effect changes over time, the 'sequential' weighting is then biased. "
            "Use the independence structure or fit_adaptive().",
        )
    yield remark("crossover", f"{fact}. So the effect assumes that nothing carries over.")


def follows_the_past(stage: Stage) -> str:
    return (
        f"Given the covariates, {stage.design.treatment.name!r} follows the earlier treatments "
        f"(correlation {stage.course.persistence:.2f})"
    )


def _persistence(stage: Stage, tests_past: bool) -> Findings:
    fact = follows_the_past(stage)
    if _is_sequential(stage):
        yield warning(
            _warnings.PropensityScoreWarning,
            "sequential-persistent",
            f"{fact}. If its effect changes over time, the 'sequential' weighting is then biased. "
            "Adjust for the last treatment, or use the independence structure or fit_adaptive().",
        )
    elif stage.design.study.pattern.is_kept:
        return
    elif stage.course.lacks_last_treatment and (earlier := stage.design.earlier_outcomes):
        yield warning(
            _warnings.InputWarning,
            "outcome-without-treatments",
            f"{fact}, and {quoted(earlier)} is an outcome of those. Adjusting for it without them "
            "biases the effect. Add the earlier treatments, as with add_lags, or leave it out.",
        )
    elif not tests_past or stage.course.persistence > tuning.NEARLY_KEPT:
        if stage.weighting == "independence":
            fact += ", so the working correlation does not weight the visits"
        yield remark(
            "persistent",
            f"{fact}. If those that the formula lacks affect the outcome too, adjust for them; "
            "see add_lags.",
        )
