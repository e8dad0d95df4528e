"""Whether a study needs weights for dropout: whether anything recorded predicts who is absent."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._attendance.predicting import Absences, Scores, score_test
from .._data.panel import Panel
from .._study.study import Dropout
from .._study.timeline import ENROLLED, MISSED, UNPLANNED
from .._study.tuning import LEAST_ABSENCES
from .._utils.checks import Array, known
from .._utils.partitions import Partitions
from . import tuning
from .model import at_baseline, before_outcome, n_late_or_lost


def _from_next_visit(panel: Panel) -> Absences:
    return Absences(panel.visits.expects_more, panel.is_last | (panel.missed > 0), panel.columns)


def _blank_outcome(panel: Panel, of_outcome: Array) -> Absences:
    measured = known(panel.measured)
    at_risk = (measured != UNPLANNED) & (panel.visits.kind != ENROLLED)
    return Absences(at_risk, measured == MISSED, before_outcome(panel, of_outcome).columns)


def _from_first_visit(panel: Panel) -> Absences:
    return Absences(panel.positions == 0, panel.outcome > 0, panel.columns)


def _at_enrolment(panel: Panel, opening: int) -> Panel:
    """All are compared at one visit, and the outcome says who came late or never."""
    is_late = (panel.visits.number > opening) | (panel.visits.kind == ENROLLED)
    return replace(
        panel, outcome=is_late, timeline=panel.visits._replace(number=0 * panel.visits.number)
    )


def _has_blanks(panel: Panel) -> int:
    return int(panel.measured is not None and np.any(panel.measured == MISSED))


def _predictors(scores: Scores | None, of_outcome: Array) -> Array:
    """The places of those that the test finds."""
    if scores is None:
        return np.empty(0, dtype=int)
    level, outcomes = tuning.NEED_PVALUE / 2, np.flatnonzero(of_outcome)
    is_clear = ~of_outcome & (scores.pvalues * np.count_nonzero(~of_outcome[1:]) < level)
    is_clear[outcomes[:1]] = scores.pvalue(outcomes) < level
    return np.flatnonzero(is_clear)


def reasons_for_absence(
    follow_ups: Partitions[Panel], dropout: Dropout, opening: int
) -> tuple[str, ...]:
    """The terms that predict missing the next visit, an outcome or the first visit."""
    of_outcome = np.array(dropout.of_outcome)
    tests = [score_test(follow_ups, _from_next_visit)]
    if follow_ups.total(_has_blanks):
        tests.append(score_test(follow_ups, partial(_blank_outcome, of_outcome=of_outcome)))
    if follow_ups.total(n_late_or_lost, opening) >= LEAST_ABSENCES:
        baseline = at_baseline(follow_ups, dropout).map(_at_enrolment, opening)
        tests.append(score_test(baseline, _from_first_visit))
    places = np.unique(np.hstack([_predictors(scores, of_outcome) for scores in tests]))
    return tuple(dict.fromkeys(dropout.terms[k] for k in places))
