"""The working model of the outcome, which tells the imputer how each covariate bears on it.

In each arm it is least squares on the covariates' features and on products of them. No product has
two features of one covariate, so given the rest it is linear in any one covariate's features.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.special import chdtri

from .._data.panel import Panel
from .._utils.checks import Array
from .._utils.linalg import gram, row_dots, solve
from . import tuning

_RIDGE = 1e-3  # of one row, which only settles collinear columns
_MOST_SHARED = 0.99  # of the residual variance, so that P exists

Product = tuple[int, ...]  # the places of its features, in order


def multiplied(features: Array, products: list[Product]) -> Array:
    rows = [reduce(np.multiply, (features[k] for k in product)) for product in products]
    return np.reshape(rows, (len(products), features.shape[1]))


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """`params` has a column for each of the `arms`: the features' slopes, then the products'."""

    arms: Array
    products: list[Product]
    params: Array

    def slopes(self, features: Array, places: range) -> Array:
        """Each row's slope on the features at `places`, which are those of one covariate."""
        slopes = self.params[places].take(self.arms, axis=1)
        for product, params in zip(self.products, self.params[len(features) :], strict=True):
            for k in set(product).intersection(places):
                rest = tuple(j for j in product if j != k)
                slopes[k - places.start] += params[self.arms] * multiplied(features, [rest])[0]
        return slopes


def fit_outcome(
    outcome: Array, arms: Array, features: Array, products: list[Product]
) -> tuple[OutcomeModel, Array]:
    """The model and its residuals."""
    every = np.vstack([features, multiplied(features, products), np.ones(len(arms)), outcome])
    params, residuals = np.empty((len(every) - 1, arms.max() + 1)), np.empty(len(arms))
    for arm in range(params.shape[1]):
        squares = gram(columns := every.take(rows := np.flatnonzero(arms == arm), axis=1))
        params[:, arm] = solve(squares[:-1, :-1] + _RIDGE * np.eye(len(params)), squares[-1, :-1])
        residuals[rows] = columns[-1] - params[:, arm] @ columns[:-1]
    return OutcomeModel(arms, products, params[:-1]), residuals


def new_products(
    panel: Panel, model: OutcomeModel, residuals: Array, features: Array, variables: Array
) -> list[Product]:
    """A feature times another, or times a product, where the residuals call for it.

    With r the residuals and u, v centred, the statistic is (sum r u v)^2 / sum (r u v)^2, added
    over the arms. The best are tested again with the subject as the unit. `variables` numbers the
    covariate of each feature.
    """
    terms = [(k,) for k in range(len(features))] + model.products
    columns, in_arm = multiplied(features, terms), model.arms == np.unique(model.arms)[:, None]
    statistics = np.zeros((len(terms), len(features)))
    for rows in in_arm:
        columns[:, rows] = centred = columns[:, rows] - columns[:, rows].mean(axis=1, keepdims=True)
        left, right = centred * residuals[rows], centred[: len(features)]
        statistics += (left @ right.T) ** 2 / (left**2 @ right.T**2 + _RIDGE)
    for k, term in enumerate(terms):
        statistics[k, np.isin(variables, variables[list(term)])] = 0
    statistics[np.tril_indices(len(features))] = 0
    count = max(int(np.count_nonzero(statistics)), 1)
    threshold = chdtri(len(in_arm), tuning.FALSE_PRODUCTS / count)
    found = []
    for best in np.argsort(-statistics, axis=None, kind="stable")[: tuning.PRODUCTS_AT_ONCE]:
        j, k = divmod(int(best), len(features))
        sums = panel.subject_sums(in_arm * (residuals * columns[j] * columns[k]))
        by_subject = np.sum(sums.sum(axis=1) ** 2 / (row_dots(sums, sums) + _RIDGE))
        if min(statistics[j, k], by_subject) > threshold:
            found.append(tuple(sorted((*terms[j], k))))
    return found


def pull_and_precision(
    units: Panel, slopes: Array, left: Array, residuals: Array
) -> tuple[Array, Array]:
    """What each unit's outcomes say of a value x that its rows share, if left = s x + e.

    That is s' P left and s' P s, with P the inverse covariance of e, taken as exchangeable. A
    standard normal x would then have the mean pull / (1 + precision). If x has several features,
    s is the largest combination of their `slopes`.
    """
    s = np.linalg.eigh(gram(slopes))[1][:, -1] @ slopes
    sums = units.subject_sums
    sizes = units.sizes
    total = max(float(residuals @ residuals), _RIDGE)
    pairs = (np.sum(sums(residuals) ** 2) - total) / (sizes @ (sizes - 1))
    variance = total / units.n_rows
    shared = np.clip(pairs, 0, _MOST_SHARED * variance)
    within = variance - shared
    decorrelated = (s - units.spread(sums(s) * shared / (within + sizes * shared))) / within
    return sums(decorrelated * left), sums(decorrelated * s)
