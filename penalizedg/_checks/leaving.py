"""Whether those who left, or missed visits, take the answer with them."""

from dataclasses import replace

import numpy as np

from .._attendance.visits import last_number
from .._data.design import Design
from .._data.panel import Panel, sample_subjects
from .._dropout.chances import Stranded
from .._dropout.fit_weights import follow_ups
from .._dropout.model import coming_back, regression_of, stretches
from .._dropout.predictors import with_follow_up
from .._methods.selection import Selection
from .._stage.stage import Stage
from .._study.identification import Topic
from .._study.outcome import Final
from .._utils.checks import Array, known
from .._utils.linalg import invert, steady
from .._utils.partitions import Partitions
from .._utils.warnings import (
    AttritionWarning,
    ExtremeWeightWarning,
    Findings,
    InputWarning,
    remark,
    warning,
)
from . import tuning
from .spells import are_spells


def _predicts_absence(panel: Panel, values: Array, limit: float) -> bool:
    """Whether any row of `values` does so by this many standard errors, within visits."""
    number, is_due = panel.visits.number, panel.visits.expects_more
    absent = is_due & (panel.is_last | (panel.missed > 0))
    if absent.sum() < tuning.LEAST_ABSENCES:
        return False
    shares = np.bincount(number, absent) / np.bincount(number, is_due).clip(1)
    centred = values - values[:, is_due].mean(axis=1, keepdims=True)
    sums = panel.units.subject_sums((absent - shares[number]) * is_due * centred)
    return bool(np.any(sums.sum(axis=1) ** 2 > limit**2 * np.sum(sums**2, axis=1)))


def _unweighted_sample(stage: Stage) -> Panel | None:
    """None if nobody is ever absent, or if weights allow for those who are."""
    design, products = stage.design, stage.products
    if design.study.dropout or design.varying_weights:
        return None
    if not design.study.identification.covers(Topic.CHECKS_OF_LEVELS):
        return None
    sample = sample_subjects(products.panels, tuning.LEAVING_ROWS / products.n_rows)
    if not sample.n_rows or len(np.unique(sample.time)) == sample.sizes.min():
        return None
    return sample


def leaving_follows_the_outcome(stage: Stage, selection: Selection) -> bool:
    """That biases a mean over later visits, even where it leaves one visit's effect alone."""
    if (panel := _unweighted_sample(stage)) is None:
        return False
    means = stage.products.equation.means(
        panel.columns, panel.treatment, panel.offset, selection.params
    )
    return _predicts_absence(panel, np.array([means, panel.outcome]), tuning.CLEAR_Z)


def _moves(design: Design, panel: Panel, pulls: Array) -> bool:
    """Whether weights for dropout would move any of some estimates, whose rows have these `pulls`.

    With the weights w^t, an estimate's slope in t at 0 is the sum of pull log w. That has none of
    the noise of a few large weights.
    """
    panels, dropout = with_follow_up(design, Partitions([panel]))
    regression, panels = replace(regression_of(design, dropout), strict=False), follow_ups(panels)
    ((logs, slopes, influences),) = coming_back(regression, panels, stretches(panels)).parts
    shifts = panel.units.subject_sums(pulls * (logs - logs.mean()))
    variances = np.sum((shifts + (pulls @ slopes.T) @ influences) ** 2, axis=1)
    errors = np.sum(panel.units.subject_sums(pulls) ** 2, axis=1)
    least = np.maximum(tuning.CLEAR_Z**2 * variances, tuning.HARMFUL_BIAS**2 * errors)
    return bool(np.any(shifts.sum(axis=1) ** 2 > least))


def _biased(stage: Stage, selection: Selection) -> bool:
    products, design, kept = stage.products, stage.design.as_written(), selection.kept
    if (panel := _unweighted_sample(stage)) is None:
        return False
    equation = products.equation.restricted(kept)
    residuals = equation.residuals(panel, selection.params[kept])
    centred = panel.treatment - panel.treatment.mean(axis=1, keepdims=True)
    if not _predicts_absence(panel, np.vstack([residuals, residuals * centred]), tuning.SUSPECT_Z):
        return False
    table, instruments = equation.coefficients, equation.instruments(panel)
    inverse = invert(steady(instruments @ equation.regressors(panel)[:-1].T))
    averages = products.means[table.columns] * (
        table.treatments == np.arange(len(table.main))[:, None]
    )
    pulls = np.vstack([averages @ inverse, inverse[table.modifiers]]) @ instruments * residuals
    try:
        return _moves(design, design.complete(panel), pulls)
    except Stranded:  # the outcome settles who leaves
        return True


def _heaviest(panel: Panel, size: int) -> Array:
    number, largest = panel.visits.number, np.zeros(size)
    given = known(panel.given_weights)
    ratios = panel.weights / np.where(given > 0, given, 1)
    np.maximum.at(largest, number, ratios)
    return np.array(
        [largest, np.bincount(number, ratios, size), np.bincount(number, ratios > 0, size)]
    )


def about_leaving(stage: Stage, selection: Selection) -> Findings:
    design = stage.design
    if design.study.dropout:
        panels = stage.treated.panels
        pieces = np.array(panels.gather(_heaviest, last_number(panels) + 1))
        largest, (total, count) = pieces[:, 0].max(axis=0), pieces[:, 1:].sum(axis=0).clip(1e-300)
        if np.any(largest > total * np.maximum(tuning.HEAVY_SHARE, tuning.HEAVY_RATIO / count)):
            yield warning(
                ExtremeWeightWarning,
                "extreme-weights",
                f"One subject stands in for {np.max(largest / total):.0%} of all at some visit, "
                "as few like them stayed, so the estimates there are unsteady. Give dropout= fewer "
                "terms, or leave out the last visits.",
            )
    elif _biased(stage, selection) and not are_spells(stage):  # a last spell is no departure
        yield warning(
            AttritionWarning,
            "leaving",
            "Treatment and earlier outcomes predict who leaves or misses a visit, in a way that "
            "biases these effects. Fit the model with dropout=True, and with death= if some died.",
        )


def about_outcome(stage: Stage) -> Findings:
    study, name = stage.design.study, stage.design.outcome.name
    if study.outcome.ends_follow_up:
        yield remark(
            "terminal-event",
            "The effect is on the event's hazard at the same visit; compare_strategies() and "
            "sustained_effects() give risks over time.",
        )
    elif study.outcome == Final(name, is_copied=True) and not study.pattern.has_fixed_arms:
        yield warning(
            InputWarning,
            "copied-outcome",
            f"The outcome {name!r} is the same in every row of a subject, as if one final "
            "outcome had been copied to all. It is then no outcome of those visits, and the effect "
            "has no meaning. Blank it in all but each subject's last row.",
        )
