"""Whether the windows of a stage can stand for all visits, and whether anyone followed a course."""

import numpy as np

from ..._data.panel import Panel
from ..._snmm.equation import Equation
from ..._snmm.thin import HANDFUL
from ..._utils.checks import Array
from ..._utils.errors import EstimationError
from ..._utils.warnings import AttritionWarning, ExtrapolationWarning, Finding, remark, warning
from . import tuning
from .recursion import Recursion, Step
from .windows import Windows, ahead


def _extent(windows: Windows) -> tuple[float, int]:
    return windows.panel.time.max(initial=-np.inf), windows.panel.visits.number.max(initial=0)


def _could_go_on(
    windows: Windows, lag: int, is_planned: Array, ends_early: bool, extent: Array
) -> Array:
    """Each row's weight if its visit `lag` later was due, and was to have an outcome."""
    panel, (end, last_number) = windows.panel, extent
    last, number = panel.is_last, panel.visits.number
    finished = (panel.time[last] == end) | (number[last] == last_number) | panel.visits.ended[last]
    is_due = ~panel.spread(finished) | (number + lag <= panel.spread(number[last]))
    is_planned = np.append(is_planned, not ends_early)[np.minimum(number + lag, len(is_planned))]
    return panel.weights * panel.is_eligible * is_planned * (is_due | ends_early)


def _continuation_sums(
    stage: Panel, due: Array, first: Panel, equation: Equation, params: Array
) -> tuple[Array, Array]:
    """`first` has the rows of the first stage, whose fit is at `params`."""
    weights = np.array([stage.weights, due])
    residuals = equation.residuals(first, params) * stage.is_measured
    surprises = np.vstack([stage.treatment_residual, stage.treatment_residual * residuals])
    sums = np.array([stage.units.subject_sums(weights * each) for each in surprises])
    moments = [sums.sum(axis=2)[:, None], sums @ sums.swapaxes(1, 2)]
    return weights.sum(axis=1), np.concatenate(moments, axis=1)


def attrition(recursion: Recursion, step: Step) -> list[Finding]:
    """Test sum u (the window's weight - c the row's) = 0, with c the ratio of their totals.

    u is A - pi, and also that times the visit's residual. It fails if treatment decides which rows
    have a later outcome, and the weights do not undo that. The last visits of those who finished
    the study, or died, have no later one due. Only the caller's own weights need this test, as
    without them the study has weights for dropout if it needs any.
    """
    design, windows, lag = recursion.design, recursion.windows[0], len(step.targets.blips)
    if not lag or design.study.dropout or not (design.varying_weights or design.n_unweighted):
        return []
    first, extent = recursion.first_steps[0].full, np.max(windows.gather(_extent), axis=0)
    (paired, due), sums = step.full.stage.treated.panels.total(
        _continuation_sums,
        due=windows.map(_could_go_on, lag, recursion.is_planned, recursion.span.ends_early, extent),
        first=first.stage.treated.panels,
        equation=first.sandwich.equation,
        params=first.params,
    )
    change = np.array([1, -paired / due])
    variances = np.maximum(sums[:, 1:] @ change @ change, 1e-12 * sums[:, 2, 1])
    scores = np.abs(sums[:, 0] @ change) / np.sqrt(variances + 1e-300)
    if design.n_unweighted and scores[: len(design.treatment_columns)].max() > tuning.UNAVAILABLE_Z:
        raise EstimationError(
            f"At lag {lag}: Treatment predicts whether the later visit has a weight of 0 or is "
            "missing, so the pairs that remain would give biased effects. If weights of 0 mark "
            "visits that were unavailable for treatment, keep those rows instead, with "
            "propensity_scores of 0."
        )
    if scores.max() > tuning.ATTRITION_Z:
        message = (
            "Treatment predicts whether the later visit is in the data, which can bias effects on "
            "later visits. Fit the model with dropout=True, and with death= if some died."
        )
        return [warning(AttritionWarning, "attrition", message)]
    if not design.n_unweighted:
        return []
    message = (
        "Visits with a weight of 0 break the pairs, which assumes that treatment does not affect "
        "later availability. Keeping them, with propensity_scores of 0, assumes nothing."
    )
    return [remark("unavailable", message)]


def among_survivors(recursion: Recursion) -> list[Finding]:
    if recursion.span.ends_early or not recursion.design.study.can_end:
        return []
    message = (
        "An effect on a later visit is among those who were alive and followed then. If treatment "
        "changes who that is, the comparison is not of like with like; a total or a risk is."
    )
    return [remark("among-survivors", message)]


def n_late(windows: Windows) -> int:
    """The subjects whose first decision comes after their first visit."""
    return int(np.count_nonzero(windows.starts & (windows.panel.positions > 0)))


def follower_counts(windows: Windows, assigned: Array, length: int, from_first: bool) -> Array:
    """For 1 visit in a row and more, the subjects and the units who had the assigned treatments.

    One whose follow-up a death or an event ended has followed them for good.
    """
    panel, reaches = windows.panel, windows.reaches
    agrees = np.isclose(panel.treatment, assigned).all(axis=0) | ~panel.is_eligible
    agrees &= panel.weights > 0
    starts, kept, counts = windows.starts if from_first else panel.is_eligible, agrees, []
    for _ in range(length):
        counts.append(
            [
                np.count_nonzero(each.subject_sums(1.0 * (kept & starts)))
                for each in (panel, panel.units)
            ]
        )
        kept = agrees & (panel.visits.ended | (reaches & ahead(kept)))
    return np.array(counts)


def unfollowed(counts: Array, n_subjects: int, what: str) -> list[Finding]:
    subjects, units = counts.T
    enough = min(tuning.FEW_FOLLOWERS, tuning.FEW_FOLLOWERS_SHARE * n_subjects)
    is_few = (units <= HANDFUL) | (subjects < enough)
    if not len(few := np.flatnonzero(is_few)):
        return []
    k, whom = few[0], "subjects" if np.array_equal(subjects, units) else "clusters"
    who = f"Only {units[k]} of the {whom}" if units[k] else "Nobody"
    span = f"{k + 1} visits in a row" if k > 0 else "1 visit"
    message = (
        f"{who} {what} for {span}, so from there on the answers are extrapolated by the model. "
        + ("Ask for fewer visits." if k else "Compare strategies that some subjects followed.")
    )
    return [warning(ExtrapolationWarning, f"unfollowed: {what}", message)]
