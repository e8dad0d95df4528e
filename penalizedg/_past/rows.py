"""When a fit adjusts for the past by itself, and on which rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._attendance.rows import places_of, within_course
from .._data.panel import Panel
from .._data.reading.flow import UNKNOWN_PAST
from .._dropout.fit_weights import averaging_one, with_fit_weights, with_given_weights
from .._stage.rows import ModelRows
from .._stage.stage import Stage
from .._study.identification import Topic
from .._utils.checks import Array
from .._utils.partitions import Partitions
from .._utils.warnings import Finding, remark
from . import tuning
from .columns import PastTerms, with_columns, with_past
from .need import Need, is_settled, need_for_past


def may_adjust(stage: Stage) -> bool:
    """After a treatment that is given once, the past is its effect. Known chances need no help."""
    study = stage.design.study
    is_possible = study.identification.covers(Topic.THE_PAST) and not study.pattern.has_fixed_arms
    return is_possible and not stage.settings.known_scores


def _confounds(need: Need) -> bool:
    if need.left < tuning.COSTLY:
        return need.shift > tuning.CLEARLY_CONFOUNDS_Z
    predicts_both = max(need.treatment_pvalue, need.outcome_pvalue) < tuning.PREDICTS_PVALUE
    return predicts_both or need.shift > tuning.CONFOUNDS_Z


def _beside_learned(course: Panel, fitted: Panel, first: int) -> Panel:
    """With the columns that a fit has added, in the rows that it has."""
    fitted = fitted.take_rows(fitted.weights > 0)
    places = places_of(fitted, course.source_rows)
    learned = np.hstack([fitted.columns[first:], np.zeros((len(fitted.columns) - first, 1))])
    return replace(course, columns=np.vstack([course.columns, learned[:, places]]))


def _need(stage: Stage, history: bool | None, fit: Callable[[], Stage]) -> Need | None:
    study = stage.design.study
    if history:
        study.identification.require(Topic.THE_PAST)
        if study.pattern.has_fixed_arms:
            raise ValueError(
                f"{study.pattern.words(repr(study.pattern.name))}, so earlier visits cannot "
                "confound it, and adjusting for them would remove part of its effect. Leave "
                "history= out."
            )
        if is_settled(stage):
            raise ValueError(
                "The earlier treatments settle the next one, so adjusting for them would leave "
                "nothing to compare. Leave history= out."
            )
        return need_for_past(stage, lambda need: True)
    # The last treatment would leave, of one that never stops, only the visit of its start.
    if history is False or not may_adjust(stage) or study.pattern.resting is not None:
        return None
    if (need := need_for_past(stage, _confounds)) is None:
        return None
    # The past also stands in for the bends of lasting covariates, which the fit learns anyway.
    fitted = fit()
    if len(fitted.design.columns) == (first := fitted.design.original.n_columns):
        return need
    panels = stage.panels.map(_beside_learned, fitted.panels, first).persist()
    return need_for_past(replace(stage, panels=panels), _confounds)


def _of_fitted(panel: Panel, course: Panel, values: Array) -> Array:
    """From the rows of the course, among which those that are not complete only borrow a place."""
    is_own = course.visits.is_complete
    return values[:, is_own][:, places_of(course.take_rows(is_own), panel.source_rows)]


def _has_past(panel: Panel, values: Array) -> Array:
    return (panel.weights > 0) & ~values[-2:].any(axis=0)


def _sizes(panel: Panel) -> Array:
    return np.array([panel.counted_sizes.sum(), np.count_nonzero(panel.counted_sizes)])


def _taken(panel: Panel, rows: Array) -> Panel:
    return replace(with_given_weights(panel), follow_up=None).take_rows(rows)


def _from_second_visit(stage: Stage, course: Stage, has_past: Partitions[Array]) -> Stage:
    design, panels = stage.design, stage.panels.map(_taken, has_past).persist()
    before, after = stage.panels.total(_sizes), panels.total(_sizes)
    lost = {**design.flow.lost, UNKNOWN_PAST: tuple((before - after).tolist())}
    design = replace(design, n_rows=int(after[0]), flow=replace(design.flow, lost=lost))
    if design.study.dropout is None:
        return Stage(design, averaging_one(panels), stage.settings)
    panels = with_fit_weights(design, panels.map(within_course, course.panels))
    return Stage(design, panels, stage.settings)


def _without_flags(values: Array) -> Array:
    return values[:-2]


def with_adjustment(rows: ModelRows, adjustment: PastTerms, drops_unknown: bool) -> ModelRows:
    """With `drops_unknown`, a visit whose past is unknown is left out of the fit.

    Treatment may have begun before the records did. Such a visit still starts a course.
    """
    whole = rows.course or rows
    course = ModelRows(with_past(whole.stage, adjustment), whole.source)
    if rows.course is None and not drops_unknown:
        return replace(course, plain=rows)
    of_course = whole.stage.panels.map(adjustment.values)
    values = rows.stage.panels.map(_of_fitted, whole.stage.panels, of_course).persist()
    if not drops_unknown:
        return ModelRows(
            with_columns(rows.stage, adjustment.columns, values), rows.source, course, rows
        )
    stage = with_columns(rows.stage, adjustment.columns[:-2], values.map(_without_flags))
    stage = _from_second_visit(stage, course.stage, stage.panels.map(_has_past, values))
    source = replace(rows.source, rows=stage.panels.map(getattr, "source_rows"))
    return ModelRows(stage, source, course, rows)


def adjusted_for_past(
    versions: list[ModelRows], history: bool | None, fit: Callable[[], Stage]
) -> list[ModelRows] | None:
    """None if the rows need nothing. Imputations follow the first one, and share its designs.

    `fit` gives the first one's stage as it is fitted without the past.
    """
    if (need := _need((versions[0].course or versions[0]).stage, history, fit)) is None:
        return None
    is_clear = need.shift > tuning.CLEARLY_CONFOUNDS_Z
    adjusted = [with_adjustment(rows, need.adjustment, is_clear) for rows in versions]
    return [each.like(adjusted[0]) for each in adjusted]


def unadjusted_past(stage: Stage) -> list[Finding]:
    """For a fit that adds no terms: whether it lacks a past that clearly confounds."""
    if not may_adjust(stage) or stage.design.study.pattern.resting is not None:
        return []
    if need_for_past(stage, lambda need: need.shift > tuning.CLEARLY_CONFOUNDS_Z) is None:
        return []
    message = (
        "Earlier visits predict both the treatment and the outcome beyond the formula, so these "
        "effects are likely to be confounded. fit_adaptive() adjusts for them, or see add_lags."
    )
    return [remark("past-confounds", message)]
