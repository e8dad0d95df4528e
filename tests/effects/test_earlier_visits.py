"""What the corrected average takes from a subject's earlier visits, against a literal estimator."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from .. import stacked
from ..helpers import model

N_SUBJECTS, N_VISITS = 150, 4


def persistent(repeats):
    """A treatment that repeats the last one with this chance, and outcomes that correlate."""
    rng, shape = np.random.default_rng(0), (N_SUBJECTS, N_VISITS)
    x = rng.normal(size=shape)
    a = rng.binomial(1, expit(x / 2))
    for visit in range(1, N_VISITS):
        a[:, visit] = np.where(rng.random(N_SUBJECTS) < repeats, a[:, visit - 1], a[:, visit])
    y = x + a + rng.normal(size=shape) + 1.5 * rng.normal(size=(N_SUBJECTS, 1))
    who, visit = np.indices(shape)
    columns = {"id": who, "visit": visit, "x": x, "a": a, "y": y}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def from_earlier(values, weights):
    """Each row's weighted sum of its subject's earlier values."""
    return (values.reshape(-1, N_VISITS) @ weights.T).ravel()


@pytest.mark.parametrize("repeats", [0.5, 0.9])
def test_earlier_residuals_count_only_as_far_as_the_treatment_is_fresh(repeats):
    data = persistent(repeats)
    results = model(data, "y ~ a + x", cov_struct="exchangeable").fit_adaptive(
        cov_type="robust", flexible=False
    )
    assert not results.added_terms
    F, a, y = stacked.with_ones(data, ["x"]), *data[["a", "y"]].to_numpy().T
    rho, before = results.cov_struct.dep_params, np.tri(N_VISITS, k=-1)
    counts = before.sum(axis=1, keepdims=True)
    surprise = a - results.propensity_scores.to_numpy()
    past = np.column_stack(
        [from_earlier(surprise, each) for each in (np.eye(N_VISITS, k=-1), before / counts.clip(1))]
    )
    carried = past @ np.linalg.lstsq(past, surprise)[0]

    def rows(theta, carried=carried):
        p, e = expit(F @ theta[:2]), y - F @ theta[2:4] - a * theta[4]
        expected = from_earlier(e, before * rho / (1 + (counts - 1) * rho))
        score = theta[4] + ((a - p) * e - (a - p - carried) * expected) / (p * (1 - p))
        return np.vstack([F.T * (a - p), F.T * e, (a - p) * e, score - theta[5]]).T

    theta, covariance = stacked.solve(rows, np.zeros(6), data["id"])
    found = results.average_effect().iloc[0]
    assert_allclose(found[["effect", "std_err"]], [theta[5], covariance[5, 5] ** 0.5], rtol=1e-6)
    ignoring, _ = stacked.solve(lambda theta: rows(theta, 0), theta, data["id"])
    assert abs(ignoring[5] - theta[5]) > 1e-3
