"""A benchmark's shares against a literal computation, and the benchmarks that would mislead."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from benchmarks.validation.confounders import twins
from penalizedg import FailedFitWarning

from .common import model, study


def literal_share(data, results, over, link, cells):
    """For the difference between the last two `cells`, or for the only one."""
    chances = [smf.logit(f"a ~ {terms}", data).fit(disp=0).predict() for terms in ("x + z", "x")]
    p, apart, short = chances[0], 0, 0
    for rows in cells:
        tilts = [{"all": 1 + 0 * q, "treated": q, "overlap": q * (1 - q)}[over] for q in chances]
        means = [1, 1]
        if link == "log":
            ones, zeros = (results.predict(data.assign(a=arm)) for arm in (1, 0))
            pairs = ((ones, data.a / p), (zeros, (1 - data.a) / (1 - p)))
            means = [np.mean((mean + weight * results.resid)[rows]) for mean, weight in pairs]
        for a, chance in ((1, p), (0, 1 - p)):
            alphas = []
            for q, tilt in zip(chances, tilts, strict=True):
                count = {"all": 1 + 0 * p, "treated": p, "overlap": p * (1 - p) + (p - q) ** 2}[
                    over
                ]
                weight = tilt / (q * means[0] if a else (q - 1) * means[1])
                alphas.append(weight[rows] / count[rows].sum())
            apart += chance[rows] @ (alphas[0] - alphas[1]) ** 2
            short += chance[rows] @ alphas[1] ** 2
    return apart / short


@pytest.mark.parametrize(
    ("over", "link"),
    [("all", "identity"), ("treated", "identity"), ("overlap", "identity"), ("all", "log")],
)
def test_the_treatment_share_is_the_expected_change_in_the_weights(over, link):
    data = study(effect=lambda d: 1 + 3 * d.g).assign(y=lambda d: d.y + 7)
    results = model(data, "y ~ a * g + x + z", propensity="x + z", link=link).fit(pen_wt=0)
    halves = [(data.g == level).to_numpy() for level in (0, 1)]
    for asked, cells in (({}, [data.g >= 0]), ({"by": "g", "contrast": True}, halves)):
        (share,) = results.sensitivity(over=over, benchmark="z", **asked).attrs["treatment_share"]
        assert_allclose(share, literal_share(data, results, over, link, cells), rtol=1e-6)


def test_three_arms_each_have_their_share():
    rng, data = np.random.default_rng(0), study(400)
    odds = np.exp([0 * data.z, 0 * data.z, 0.7 * data.z])
    data["a"] = (rng.random(len(data)) > (odds / odds.sum(axis=0)).cumsum(axis=0)).sum(axis=0)
    results = model(data, "y ~ C(a) + z", cov_struct="independence").fit(pen_wt=0)
    chances = smf.mnlogit("a ~ z", data).fit(disp=0).predict()
    shares = data.a.value_counts(normalize=True).sort_index().to_numpy()
    apart = np.mean(chances * (1 / chances - 1 / shares) ** 2, axis=0)
    expected = (apart[1:] + apart[0]) / (1 / shares[1:] + 1 / shares[0])
    assert_allclose(results.sensitivity(benchmark="z").attrs["treatment_share"], expected, 1e-6)


@pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
def test_a_twin_of_the_benchmark_is_reached_however_strong_the_propensity():
    for seed in range(4):
        results = model(twins(4.0, rng=seed).data, "y ~ a + x + z").fit_adaptive()
        table = results.sensitivity(benchmark="z")
        assert table.lower.item() < 0 < table.effect.item()
        # Even at a chance of a half, where it is least, the share is about 0.6^2 / 4.
        assert 0.07 < table.attrs["treatment_share"][0] < 0.3


def test_one_of_a_full_set_of_dummies():
    data = study().assign(**{f"d{k}": lambda d, k=k: 1 * (d.w == k) for k in (1, 2, 3)})
    results = model(data, "y ~ a + x + d1 + d2 + d3").fit(pen_wt=0)
    with pytest.raises(ValueError, match=r"'d1' follows from 'd2', 'd3'.*\['d1', 'd2', 'd3'\]"):
        results.sensitivity(benchmark="d1")
    factor = model(data, "y ~ a + x + C(w)").fit(pen_wt=0).sensitivity(benchmark="w")
    assert_allclose(results.sensitivity(benchmark=["d1", "d2", "d3"]), factor, rtol=1e-6)
    with pytest.warns(FailedFitWarning, match="is not marked.*follows from"):
        results.plot_sensitivity()


@pytest.mark.parametrize("share", ["outcome_share", "treatment_share"])
def test_a_share_beside_a_benchmark(share):
    with pytest.raises(ValueError, match="pass either it or them"):
        model(study()).fit(pen_wt=0).sensitivity(benchmark="z", **{share: 0.03})


def test_a_learner_that_loses_every_covariate():
    learned, fitted = (
        model(study(600), propensity_model=each).fit(pen_wt=0).sensitivity(benchmark=["x", "z"])
        for each in (LogisticRegression(), None)
    )
    assert_allclose(learned.attrs["treatment_share"], fitted.attrs["treatment_share"], rtol=0.2)
