"""Criteria that choose among the fits on a path."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ..._utils.checks import Array
from ..._utils.linalg import wald_statistic
from ..evidence import shrunk
from ..selection import PathFits
from . import tuning


@dataclass(frozen=True, eq=False)
class Evidence:
    """Scores a support: the Wald statistic of the dropped candidates + `threshold` per kept one.

    `estimate` and `covariance` are the candidates' in the full, unpenalized model.
    """

    estimate: Array
    covariance: Array
    threshold: float

    def scores(self, supports: Array) -> Array:
        distinct, which = np.unique(supports, axis=0, return_inverse=True)
        statistics = [
            wald_statistic(self.estimate[~s], self.covariance[np.ix_(~s, ~s)]) for s in distinct
        ]
        return (np.array(statistics) + self.threshold * distinct.sum(axis=1))[which.ravel()]

    def search(self, support: Array, groups: Array) -> Array:
        """Add or drop the one group of candidates that lowers the score most, until none does."""
        best = self.scores(support[None])[0]
        while len(support):
            neighbours = support ^ (groups == np.unique(groups)[:, None])
            scores = self.scores(neighbours)
            if not scores.min() < best:
                break
            support, best = neighbours[scores.argmin()], scores.min()
        return support


def wald(estimate: Array, covariance: Array, n_subjects: int) -> Evidence:
    """A term's threshold is the extended BIC's, log n + 2 log m."""
    return Evidence(estimate, covariance, np.log(n_subjects) + 2 * np.log(max(len(estimate), 1)))


def stepwise(estimate: Array, covariance: Array, shape: Array, n_subjects: int) -> Evidence:
    """A term's threshold is Bonferroni's critical value, and the covariance is `shrunk`."""
    threshold = float(chdtri(1, tuning.FAMILYWISE_ERROR / max(len(estimate), 1)))
    return Evidence(estimate, shrunk(covariance, shape, n_subjects), threshold)


def choose(path: PathFits, scores: Array) -> int:
    """The converged fit of least score. Ties go to the least shrunk, then the largest weight."""
    scores = np.where(path.converged, scores, np.inf)
    tied = np.flatnonzero(scores <= scores.min() + 1e-12)
    return int(tied[np.lexsort((-path.pen_wt[tied], -path.df[tied]))[0]])
