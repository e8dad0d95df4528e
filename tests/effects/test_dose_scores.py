"""The corrected average of a dose, against a literal estimator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from .. import stacked
from .test_corrected import NAMES, linear, rigid


@pytest.mark.parametrize("over", ["all", "overlap"])
@pytest.mark.parametrize("link", ["identity", "log"])
def test_two_doses_are_compared_as_by_the_stacked_estimator(link, over):
    data, is_log = linear("dose"), link == "log"
    data["y"] = np.exp(data["y"] / 8) if is_log else data["y"]
    results, mean = rigid(data, weights="w", link=link), np.exp if is_log else np.array
    F, a, y, w = stacked.with_ones(data, NAMES), *data[["a", "y", "w"]].T.values
    variance = np.average((a - results.propensity_scores) ** 2, weights=w)

    def rows(theta):
        p, untreated, effect = F @ theta[:4], F @ theta[4:8], F[:, :3] @ theta[8:11]
        e = (y * np.exp(-a * effect) if is_log else y - a * effect) - mean(untreated)
        count = (a - p) ** 2 / variance if over == "overlap" else 1
        means = [
            count * (mean(untreated + dose * effect) - mean(level))
            + np.exp(is_log * dose * effect) * (count + (dose - p) * (a - p) / variance) * e
            for dose, level in ((2, theta[11]), (4, theta[11] + theta[12]))
        ]
        return (np.vstack([F.T * (a - p), F.T * e, F.T[:3] * (a - p) * e, *means]) * w).T

    start = np.r_[results.propensity_params, results.treatment_free_params, np.zeros(5)]
    theta, covariance = stacked.solve(rows, start, data["id"])
    found = results.average_effect(over=over, compare=(4, 2)).iloc[0][["effect", "std_err"]]
    assert_allclose(found, [mean(theta[12]), np.sqrt(covariance[12, 12])], rtol=1e-5)
