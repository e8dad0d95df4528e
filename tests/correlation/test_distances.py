"""A dist_func gives the correlation alpha ** distance to every pair, not to neighbours alone."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from statsmodels.genmod.cov_struct import Autoregressive

from penalizedg import CorrelationRepairWarning

from ..helpers import COVARIATES, gappy, model, panel
from ..oracle import Oracle


class ByDistance(Oracle):
    def __init__(self, data, of_gap, sequential=False):
        super().__init__(data, COVARIATES, None, sequential)
        self.of_gap = of_gap

    def correlation(self, e, scale):
        several = [r for r in self.rows if len(r) > 1]
        target = np.mean([np.mean([e[j] * e[k] for j, k in pairwise(r)]) for r in several]) / scale
        gaps = self.of_gap(np.concatenate([np.diff(self.t[r]) for r in several]))
        shares = np.concatenate([np.full(len(r) - 1, 1 / (len(r) - 1)) for r in several])
        self.alpha = brentq(lambda a: np.average(a**gaps, weights=shares) - target, 0, 1)
        return lambda t: self.alpha ** self.of_gap(np.abs(t[:, None] - t))


def by_gap(of_gap):
    return Autoregressive(lambda s, t: of_gap(np.abs(s - t).sum()), grid=False)


@pytest.mark.parametrize(
    ("data", "of_gap", "weighting"),
    [
        (gappy(), np.sqrt, "gee"),
        (gappy(), np.sqrt, "sequential"),
        (gappy(), lambda gap: 2 * np.minimum(gap, 2), "gee"),
        (panel(40, 12), lambda gap: np.minimum(gap, 9), "gee"),  # only distant visits tell
    ],
)
def test_distances_that_do_not_add_up(data, of_gap, weighting):
    literal = ByDistance(data, of_gap, weighting == "sequential")
    results = model(data, cov_struct=by_gap(of_gap), weighting=weighting).fit(0)
    assert_allclose(results.params, literal.algorithm_1(0), atol=1e-5)
    assert_allclose(results.cov_struct.dep_params, literal.alpha, atol=1e-5)


def test_correlation_stops_where_the_distances_give_no_valid_matrix():
    def of_gap(gap):
        return np.where(gap > 1, 50.0, gap)

    with pytest.warns(CorrelationRepairWarning):
        results = model(panel(correlation=0.9), cov_struct=by_gap(of_gap)).fit(0)
    # With neighbours alone correlated, four visits have the eigenvalue 1 - 2 alpha cos(pi / 5).
    assert 0 < 1 / (2 * np.cos(np.pi / 5)) - results.cov_struct.dep_params < 0.011


def test_full_matrices_are_refused_when_too_large_but_bands_are_not(monkeypatch):
    monkeypatch.setattr("penalizedg._correlation.distances.MAX_PLUGIN_ENTRIES", 100)
    model(panel(40, 12), cov_struct=by_gap(lambda gap: gap / 3)).fit(0)
    with pytest.raises(ValueError, match="do not add up"):
        model(panel(40, 12), cov_struct=by_gap(np.sqrt)).fit(0)
