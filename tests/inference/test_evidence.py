"""The evidence for each candidate, and the search on it."""

from itertools import combinations

import numpy as np
from scipy import stats

from penalizedg import SNMMPenalizedG
from penalizedg._methods.search import TermSearch

from ..helpers import panel


def test_the_statistic_is_that_of_the_calibrated_covariance():
    """Least squares by hand: with no propensity to estimate, each piece has a closed form."""
    data, names = panel(30, 3), ["l1", "l2", "l3", "x1", "x2"]
    formula = f"y ~ a * ({' + '.join(names)})"
    results = SNMMPenalizedG.from_formula(formula, "id", data, propensity_scores=0.6).fit(0)
    X, n, m = results.model.exog, 30, 5
    D = np.hstack([X[:, :6], X[:, :6] * (data[["a"]].to_numpy() - 0.6)])
    inverse = np.linalg.inv(D.T @ X)
    shape = (inverse @ D.T @ D @ inverse.T)[7:, 7:]
    theta = inverse @ D.T @ data["y"].to_numpy()
    kept = [(data["id"] != k).to_numpy() for k in range(n)]
    moves = np.array([np.linalg.solve(D[k].T @ X[k], D[k].T @ data["y"][k]) - theta for k in kept])
    left_out, robust = (moves.T @ moves)[7:, 7:], results.cov_params().to_numpy()[7:, 7:]
    size, plain = (np.trace(np.linalg.solve(shape, each)) / m for each in (left_out, robust))
    trust = (1 - m / n) ** 2
    factor = (1 - trust**2 * (m - 1) / n) ** -2 * (size / plain) ** -0.25
    variances = factor * np.diag(trust * left_out + (1 - trust) * size * shape)
    np.testing.assert_allclose(results.evidence["statistic"], theta[7:] ** 2 / variances, rtol=1e-5)


def test_the_search_finds_a_pair_of_terms_that_hide_each_other():
    covariance = np.array([[1, -0.95, 0], [-0.95, 1, 0], [0, 0, 1]])
    estimate, terms = np.array([6, -6, 0.5]), range(3)
    members, factors = [np.array([k]) for k in terms], [frozenset(str(k)) for k in terms]
    search = TermSearch(estimate, covariance, members, factors, np.full(3, 1e6))

    def score(kept):
        rest = [k for k in terms if k not in kept]
        block = covariance[np.ix_(rest, rest)]
        return estimate[rest] @ np.linalg.solve(block, estimate[rest]) + stats.chi2.isf(
            0.01, 1
        ) * len(kept)

    every = [kept for size in range(4) for kept in combinations(terms, size)]
    assert min(every, key=score) == (0, 1) and score((0,)) > score(()) < score((1,))
    assert search.best(frozenset(), 0.01) == {0, 1}


def test_rivals_are_the_fewest_that_let_a_term_pass():
    covariance = np.array([[1, -0.9, 0, -0.2], [-0.9, 1, 0, 0], [0, 0, 1, 0], [-0.2, 0, 0, 1]])
    estimate, terms = np.array([1.2, 0.6, 4, 0.5]), range(4)
    members, factors = [np.array([k]) for k in terms], [frozenset(str(k)) for k in terms]
    search, model = (
        TermSearch(estimate, covariance, members, factors, np.full(4, 1e6)),
        frozenset([0, 2]),
    )
    given_1 = (1.2 + 0.9 * 0.6) ** 2 / (1 - 0.9**2)
    assert search.rivals(2, model, 10) == []
    assert search.rivals(0, model, given_1 - 0.01) == [1]
    assert search.rivals(0, model, given_1 + 0.01) == [1, 3]
    assert search.rivals(0, model, 100) is None
