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


@pytest.mark.parametrize("link", ["identity", "log"])
@pytest.mark.parametrize("repeats", [0.5, 0.9])
def test_earlier_residuals_count_only_as_far_as_the_treatment_is_fresh(repeats, link):
    data, is_log = persistent(repeats), link == "log"
    data["y"] = np.exp(data["y"] / 5) if is_log else data["y"]
    results = model(data, "y ~ a + x", cov_struct="exchangeable", link=link).fit_adaptive(
        cov_type="robust", flexible=False, history=False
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
    spread = np.exp(F @ results.treatment_free_params / 2) if is_log else 1.0
    mean = np.exp if is_log else np.array

    def rows(theta, carried=carried):
        p, (m0, m1) = expit(F @ theta[:2]), mean([F @ theta[2:4], F @ theta[2:4] + theta[4]])
        e = (y * np.exp(-a * theta[4]) if is_log else y - a * theta[4]) - m0
        expected = spread * from_earlier(e / spread, before * rho / (1 + (counts - 1) * rho))
        one = m1 + (m1 / m0 if is_log else 1) * (a * e - (a - carried) * expected) / p
        zero = m0 + ((1 - a) * e - (1 - a + carried) * expected) / (1 - p)
        means = [zero - mean(theta[5]), one - mean(theta[5] + theta[6])]
        return np.vstack([F.T * (a - p), F.T * e, (a - p) * e, *means]).T

    theta, covariance = stacked.solve(rows, np.zeros(7), data["id"])
    found = results.average_effect().iloc[0][["effect", "std_err"]]
    assert_allclose(found, [mean(theta[6]), np.sqrt(covariance[6, 6])], rtol=1e-6)
    ignoring, _ = stacked.solve(lambda theta: rows(theta, 0), theta, data["id"])
    assert abs(ignoring[6] / theta[6] - 1) > 1e-3
