"""Criteria that choose among the fits on a path."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from .._snmm.equation import residual_vectors
from .._snmm.products import CrossProducts
from .._utils.checks import Array
from .._utils.linalg import quadratic_forms, wald_statistic
from .solver import Solutions

_FAMILYWISE_ERROR = 0.05


def dric(products: CrossProducts, path: Solutions) -> Array:
    """The doubly robust information criterion, log(loss) + log(log n) log(p) df / n."""
    n = products.n_subjects
    price = np.log(np.log(n)) * np.log(len(products.coefficients))
    loss = quadratic_forms(products.loss, residual_vectors(path.params))
    return (
        np.log(loss) + price * path.df / n + 2 * np.log(products.coefficients.design.outcome.unit)
    )


@dataclass(frozen=True, eq=False)
class Evidence:
    """Scores a support by the Wald statistic of its dropped candidates, plus `price` per kept one.

    `estimate` and `covariance` are the candidates' in the full, unpenalized model.
    """

    estimate: Array
    covariance: Array
    price: float

    def scores(self, supports: Array) -> Array:
        distinct, which = np.unique(supports, axis=0, return_inverse=True)
        statistics = [
            wald_statistic(self.estimate[~s], self.covariance[np.ix_(~s, ~s)]) for s in distinct
        ]
        return (np.array(statistics) + self.price * distinct.sum(axis=1))[which.ravel()]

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
    """A term's price is the extended BIC's, log n + 2 log m."""
    return Evidence(estimate, covariance, np.log(n_subjects) + 2 * np.log(max(len(estimate), 1)))


def stepwise(estimate: Array, covariance: Array, shape: Array, n_subjects: int) -> Evidence:
    """A term's price is Bonferroni's critical value, and the covariance is `shrunk`."""
    price = float(chdtri(1, _FAMILYWISE_ERROR / max(len(estimate), 1)))
    return Evidence(estimate, shrunk(covariance, shape, n_subjects), price)


def trusted_share(count: int, n_subjects: int) -> float:
    """The t of `shrunk`."""
    return max(1 - count / n_subjects, 0) ** 2


def with_variances(shape: Array, covariance: Array) -> Array:
    """The correlations of `shape` with the variances of `covariance`."""
    ratios = np.sqrt(np.diag(covariance) / np.diag(shape))
    return shape * np.outer(ratios, ratios)


def shrunk(covariance: Array, shape: Array, n_subjects: int) -> Array:
    """t C + (1 - t) k S, with t = (1 - m/n)^2 and k = trace(S^-1 C) / m.

    A sandwich C of m terms from n subjects is nearly singular once m is a fair share of n, and
    its inverse then finds evidence in noise: a term's statistic grows by about 1 / t. So only
    that share of it is kept, and the rest gives way to a smooth `shape` S of the same size.
    """
    count = max(len(covariance), 1)
    trust = trusted_share(count, n_subjects)
    size = np.trace(np.linalg.solve(shape, covariance)) / count
    return trust * covariance + (1 - trust) * size * shape


def choose(path: Solutions, scores: Array) -> int:
    """The converged fit of least score. Ties go to the least shrunk, then the largest weight."""
    scores = np.where(path.converged, scores, np.inf)
    tied = np.flatnonzero(scores <= scores.min() + 1e-12)
    return int(tied[np.lexsort((-path.pen_wt[tied], -path.df[tied]))[0]])
