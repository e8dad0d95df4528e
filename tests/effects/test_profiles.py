import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ..helpers import COVARIATES, fit, model, panel
from ..oracle import Oracle

DATA = panel().sample(frac=1, random_state=0)
RESULTS = fit(DATA, cov_struct="exchangeable")


def test_profiles_need_only_the_modifiers():
    effects = RESULTS.get_effect({"l1": [0, 1], "l2": 2})
    tests = RESULTS.t_test("a + 2 * a:l2, a + a:l1 + 2 * a:l2")
    assert_allclose(effects["effect"], tests.effect)
    assert_allclose(effects["std_err"], tests.sd)
    assert_allclose(effects[["lower", "upper"]], tests.conf_int())
    assert list(effects.index) == [(0, 2), (1, 2)]


def test_effect_of_each_row():
    effects = RESULTS.get_effect()
    assert_allclose(
        effects["effect"], RESULTS.predict(DATA.assign(a=1)) - RESULTS.predict(DATA.assign(a=0))
    )
    pd.testing.assert_frame_equal(effects, RESULTS.get_effect(DATA))


@pytest.mark.parametrize("average", ["all", "treated"])
def test_average_effect_and_its_jackknife_error(average):
    def estimate(data):
        results = model(data, "y ~ a * (l1 + l2) + l3").fit(0, cov_type="bias_reduced")
        return results, results.get_effect(average=average).loc[average]

    results, found = estimate(DATA)
    counted = DATA["a"] >= (average == "treated")
    assert found["effect"] == pytest.approx(results.get_effect()["effect"][counted].mean())
    leaving_out = [estimate(DATA[DATA["id"] != k])[1]["effect"] for k in range(120)]
    assert found["std_err"] == pytest.approx(np.std(leaving_out) * np.sqrt(119), rel=0.03)
    fixed = results.get_effect(DATA, average=average).loc[average]
    assert fixed["effect"] == pytest.approx(found["effect"]) and fixed["std_err"] < found["std_err"]


def test_balance_matches_weighted_means():
    results = fit(DATA, propensity="l1 + l2")
    table, treated = results.balance(), DATA["a"] == 1
    weights = (DATA["a"] - results.propensity_scores).abs()
    for name in COVARIATES:
        arms = [DATA.loc[arm, name] for arm in (treated, ~treated)]
        spread = np.sqrt((arms[0].var(ddof=0) + arms[1].var(ddof=0)) / 2)
        after = [np.average(arm, weights=weights[arm.index]) for arm in arms]
        expected = [arms[0].mean() - arms[1].mean(), after[0] - after[1]]
        assert_allclose(table[["before", "after"]].loc[name], expected / spread, atol=1e-10)
    assert_allclose(table.loc[["l1", "l2"], "after"], 0, atol=1e-8)


@pytest.mark.parametrize("average", ["all", "treated"])
def test_average_effect_is_weighted_and_has_the_stacked_variance(average):
    data = DATA.sort_index().assign(w=lambda d: np.exp(d["l2"] / 2))
    # Errors that grow with a modifier tie the subjects' influence on psi to that on the mean.
    data["y"] += data["a"] * data["l2"] ** 2
    results = model(data, weights="w").fit(0)
    literal, params = (
        Oracle(data, COVARIATES, "independence", weights=data["w"]),
        results.params.to_numpy(),
    )
    counted = data["w"].to_numpy() * (data["a"].to_numpy() if average == "treated" else 1)
    means = counted @ literal.H / counted.sum()
    deviations = counted * ((literal.H - means) @ params[6:]) / counted.sum()
    influence = means @ literal.influence(params)[6:] + [deviations[r].sum() for r in literal.rows]
    found = results.get_effect(average=average).loc[average]
    assert found["effect"] == pytest.approx(means @ params[6:])
    assert found["std_err"] == pytest.approx(np.linalg.norm(influence), rel=1e-6)
