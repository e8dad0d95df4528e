"""Whether anything recorded predicts that a row is absent or has a gap: a score test.

    U = sum (absent - the visit's share) (x - the visit's mean of x)

Its covariance is that of the units' own sums. No model is fitted, so a sound study pays two passes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import pinvh
from scipy.special import chdtrc

from .._data.panel import Panel, sum_chunks
from .._study import tuning
from .._study.timeline import INCOMPLETE
from .._utils.checks import Array
from .._utils.linalg import gram
from .._utils.partitions import Partitions
from .ledger import Ledger
from .visits import last_number


class Absences(NamedTuple):
    """The rows `at_risk` of an absence, those that had one, and `values` that may predict it."""

    at_risk: Array
    is_absent: Array
    values: Array


class Scores(NamedTuple):
    totals: Array
    covariance: Array

    def pvalue(self, places: Array) -> float:
        """That none of these values predicts."""
        inverse, df = pinvh(self.covariance[np.ix_(places, places)], 1e-9, 1e-9, return_rank=True)
        return float(chdtrc(df, self.totals[places] @ inverse @ self.totals[places])) if df else 1.0

    @property
    def pvalues(self) -> Array:
        """Each value's on its own."""
        return chdtrc(1, self.totals**2 / np.diag(self.covariance).clip(1e-9))


def _visit_sums(chunk: Panel, absences_of: Callable[[Any], Absences], size: int) -> Array:
    found = absences_of(chunk)
    number = np.where(found.at_risk, chunk.visits.number, size)
    counted = [found.at_risk, found.is_absent, *found.values]
    return np.array([np.bincount(number, each, size + 1)[:size] for each in counted])


def _score_sums(
    chunk: Panel, absences_of: Callable[[Any], Absences], means: Array
) -> tuple[Array, Array]:
    found, usual = absences_of(chunk), means.take(chunk.visits.number, axis=1)
    surprise = (found.is_absent - usual[0]) * found.at_risk
    scores = chunk.units.subject_sums(surprise * (found.values - usual[1:]))
    return scores.sum(axis=1), gram(scores)


def score_test(panels: Partitions[Any], absences_of: Callable[[Any], Absences]) -> Scores | None:
    """None if there are too few absences to tell, or to matter."""
    sums = sum_chunks(panels, _visit_sums, absences_of, last_number(panels) + 1)
    if sums[1].sum() < tuning.LEAST_ABSENCES:
        return None
    return Scores(*sum_chunks(panels, _score_sums, absences_of, sums[1:] / sums[0].clip(1)))


def _gaps(ledger: Ledger, opening: int) -> Absences:
    is_known = ledger.has_outcome & ~np.isnan(ledger.treatment).any(axis=0)
    outcome, treatment = np.nan_to_num(ledger.outcome), np.nan_to_num(ledger.treatment)
    values = np.vstack([outcome, treatment * outcome])
    at_risk = is_known & (ledger.visits.number >= opening)
    return Absences(at_risk, ledger.visits.kind == INCOMPLETE, values)


def gaps_follow_the_outcome(ledgers: Partitions[Ledger], opening: int) -> bool:
    """In any arm. If they do not, dropping those rows loses only precision."""
    scores = score_test(ledgers, partial(_gaps, opening=opening))
    return scores is not None and scores.pvalue(np.arange(len(scores.totals))) < tuning.GAPS_PVALUE
