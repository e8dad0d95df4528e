"""The manual's recipes for trials give what the usual analyses give, and no warning."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from penalizedg import SNMMPenalizedG


def grid(**sizes):
    rows = pd.MultiIndex.from_product(map(range, sizes.values()), names=list(sizes))
    return rows.to_frame(index=False)


def effect(formula, data, over="all", **options):
    options = {"treatment": "a", "propensity_scores": 0.5, **options}
    results = SNMMPenalizedG.from_formula(formula, "id", data, **options).fit_adaptive()
    return results.average_effect(over=over).iloc[0]


def assert_alike(ours, usual, gap=0.05, rtol=0.1):
    """`gap` is in standard errors."""
    assert abs(ours["effect"] - usual.params["a"]) < gap * usual.bse["a"]
    assert_allclose(ours["std_err"], usual.bse["a"], rtol=rtol)


def test_a_parallel_trial_is_an_analysis_of_covariance():
    rng, data = np.random.default_rng(0), grid(id=200, visit=4).eval("a = id % 2")
    data["baseline"], level = rng.normal(size=(2, 200))[:, data["id"]]
    data["y"] = rng.normal(data["baseline"] + level + 0.3 * data["a"] * data["visit"])
    ours = effect("y ~ a * C(visit) + baseline", data, time="visit")
    assert_alike(ours, smf.ols("y ~ a + baseline", data.groupby("id").mean()).fit())


def test_a_crossover_with_uneven_sequences_compares_the_periods_differences():
    rng, data = np.random.default_rng(0), grid(id=60, period=2)
    data["a"] = ((data["id"] < 25) + data["period"]) % 2
    data["y"] = rng.normal(rng.normal(0, 3, 60)[data["id"]] + data["period"] + 0.5 * data["a"])
    usual = smf.ols("y ~ a", data.groupby("id")[["y", "a"]].diff().dropna()).fit()
    assert_alike(effect("y ~ a + C(period)", data, time="period"), usual)


def test_a_cluster_trial_with_equal_weight_for_each_cluster_compares_their_means():
    rng, data = np.random.default_rng(0), grid(clinic=24, place=30).query("place < 10 + clinic")
    data = data.assign(id=data.index, a=data["clinic"] % 2)
    data["y"] = rng.normal(rng.normal(0, 0.5, 24)[data["clinic"]] + 0.5 * data["a"])
    data["w"] = 1 / data.groupby("clinic")["y"].transform("size")
    ours = effect("y ~ a", data, cluster="clinic", weights="w")
    assert_alike(ours, smf.ols("y ~ a", data.groupby("clinic").mean()).fit())


@pytest.mark.parametrize("is_cohort", [False, True])
def test_a_stepped_wedge_is_the_regression_on_clusters_and_periods(is_cohort):
    rng, data = np.random.default_rng(0), grid(clinic=30, place=10, period=6)
    data["id"], data["a"] = data.index // (6 if is_cohort else 1), data.eval("period > clinic % 5")
    data["a"] = data["a"].astype(int)
    data["chance"] = data.groupby("period")["a"].transform("mean")
    data["y"] = rng.normal(rng.normal(0, 0.6, 30)[data["clinic"]] + data["period"] + data["a"] / 2)
    options = {"time": "period", "cluster": "clinic", "propensity_scores": "chance"}
    formula = "y ~ a + C(period) + C(clinic)"
    ours = effect(formula, data, "overlap", **options)
    usual = smf.ols(formula, data).fit(cov_type="cluster", cov_kwds={"groups": data["clinic"]})
    assert_alike(ours, usual, gap=0.5, rtol=0.25)
    without = effect("y ~ a + C(period)", data, "overlap", **options)
    assert without["std_err"] > 1.5 * ours["std_err"]
