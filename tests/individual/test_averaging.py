"""The sampler, against the exact sum over every model and scale."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

from penalizedg._data.formula.columns import Column
from penalizedg._methods.terms import Terms, tail_inflation
from penalizedg._questions.individual import tuning
from penalizedg._questions.individual.averaging import Prior, average_over_models

CODES = [("u",), ("v",), ("f",), ("f",), ("w",), ("u", "w")]
TERMS = Terms([Column(str(k), tuple((code, k) for code in each)) for k, each in enumerate(CODES)])
ROOT = np.eye(6) + 0.25 * np.random.default_rng(0).normal(size=(6, 6))
ROOT[1] = ROOT[0] + 0.3 * ROOT[1]  # u and v can stand in for each other
PRECISION = ROOT @ ROOT.T


def exact(estimate, prior):
    """Each term has a normal prior in the metric of its precision, the product's beside u and w."""
    bases = [np.eye(6)[:, places] for places in TERMS.members]
    parts = np.eye(6)[:, [0, 4]]
    bases[4] -= parts @ np.linalg.solve(parts.T @ PRECISION @ parts, parts.T @ PRECISION @ bases[4])
    shapes = np.array([x @ np.linalg.inv(x.T @ PRECISION @ x) @ x.T for x in bases])
    shapes[4] += shapes[0] + shapes[3]
    covariance, found = np.linalg.inv(PRECISION), []
    for kept in map(np.array, product([0, 1], repeat=5)):
        if not kept[prior.families == 0].all():
            continue
        counts = [(kept[m].sum(), prior.on_offer[m][0]) for m in prior.families == [[1], [2]]]
        chance = np.prod([special.beta(k + 0.5, size - k + 0.5) for k, size in counts])
        for scale in np.geomspace(1, 30, 32):
            spread = scale**2 * np.tensordot(kept, shapes, 1)
            total = covariance + spread
            gain = spread @ np.linalg.inv(total)
            density = (
                np.exp(-estimate @ linalg.solve(total, estimate) / 2) / linalg.det(total) ** 0.5
            )
            mean, counted = gain @ estimate, kept | kept[4] * np.array([1, 0, 0, 1, 0])
            found.append(
                (chance * density, mean, np.outer(mean, mean) + gain @ covariance, counted)
            )
    weights, *values = zip(*found, strict=True)
    mean, squares, probabilities = (np.average(each, 0, weights) for each in values)
    return mean, squares - np.outer(mean, mean), probabilities


@pytest.mark.parametrize(
    ("estimate", "families", "on_offer"),
    [
        ([2.5, 2, 0, 0, 0, 0], [1, 1, 1, 1, 2], [4, 4, 4, 4, 1]),
        ([0, 0, 2, -2.5, 0.5, 3], [1, 1, 1, 1, 2], [4, 4, 4, 4, 40]),
        ([1, -1, 1, 1, -1, 1], [1, 0, 1, 2, 2], [2, 1, 2, 2, 2]),
    ],
)
def test_the_posterior_is_the_exact_one(estimate, families, on_offer, monkeypatch):
    estimate, prior = np.array(estimate, float), Prior(np.array(families), np.array(on_offer))
    mean, covariance, probabilities = exact(estimate, prior)
    errors = np.sqrt(np.diag(covariance))
    for sweeps, tolerance in ((tuning.SWEEPS, 0.2), (300, 0.06)):
        monkeypatch.setattr(tuning, "SWEEPS", sweeps)
        rng = np.random.default_rng(0)
        found = average_over_models(estimate, np.linalg.inv(PRECISION), TERMS, prior, rng)
        assert_allclose(found.probabilities, probabilities, atol=tolerance / 2)
        assert_allclose((found.mean - mean) / errors, 0, atol=tolerance)
        assert_allclose(
            (found.covariance - covariance) / np.outer(errors, errors), 0, atol=2 * tolerance
        )


def test_candidates_that_share_a_cause_may_modify_in_step():
    """Five that correlate at 0.7: the sixth term is their sum, in its own standard errors."""
    precision, estimate = 0.7 + 0.3 * np.eye(5), np.array([0.9, 0.2, 0.6, 0.8, 0.5])
    shapes = [*map(np.diag, np.eye(5)), np.ones((5, 5)) / precision.sum()]
    covariance, weights, means, models = np.linalg.inv(precision), [], [], []
    for kept, scale in product(product([0, 1], repeat=6), np.geomspace(1, 30, 32)):
        spread, k = scale**2 * np.tensordot(kept, shapes, 1), sum(kept[:5])
        density = stats.multivariate_normal.pdf(estimate, cov=covariance + spread)
        weights.append(special.beta(k + 0.5, 5.5 - k) * density)
        means.append(spread @ linalg.solve(covariance + spread, estimate))
        models.append(kept[:5])
    terms = Terms([Column(name, ((name, 0),)) for name in "uvwxz"])
    prior, rng = Prior(np.ones(5, int), np.full(5, 5)), np.random.default_rng(0)
    runs = [average_over_models(estimate, covariance, terms, prior, rng) for _ in range(10)]
    assert_allclose(np.mean([r.mean for r in runs], 0), np.average(means, 0, weights), atol=0.02)
    found = np.mean([run.probabilities for run in runs], 0)
    assert_allclose(found, np.average(models, 0, weights), atol=0.03)


def test_an_estimate_of_thousands_of_standard_errors_is_not_shrunk():
    estimate, prior = np.array([0, 0, 0, 0, 5000.0, 0]), Prior(np.ones(5, int), np.full(5, 5))
    covariance, rng = np.linalg.inv(PRECISION), np.random.default_rng(0)
    found = average_over_models(estimate, covariance, TERMS, prior, rng)
    assert_allclose(found.mean, estimate, atol=0.05)
    assert found.probabilities.round(1).tolist() == [0, 0, 0, 1, 0]


def test_an_inflated_variance_gives_the_critical_value_of_t():
    assert tail_inflation(1, 5) ** 0.5 == pytest.approx(
        stats.t.isf(0.005, 5) / stats.norm.isf(0.005)
    )
    assert tail_inflation(1, 5, 100) ** 0.5 == pytest.approx(
        stats.t.isf(0.00005, 5) / stats.norm.isf(0.00005)
    )
    assert tail_inflation(3, 1e9) == pytest.approx(1)
