"""What a fit with levels answers, against a simulation's truth, and what it refuses."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

from penalizedg import ExtrapolationWarning, OverlapWarning, fit_imputed

from .common import (
    BAR,
    CARRIED,
    EFFECT,
    PLAIN,
    adaptive,
    assert_near,
    average,
    diary,
    has_levels,
    model,
    quietly,
)

SMALL = diary(80)


@pytest.fixture(scope="module")
def large():
    data = diary(800, 14, slope=0.3)
    return data, adaptive(data)


def test_the_effect_and_its_modifier_are_found(large):
    data, results = large
    assert_near(average(results), EFFECT, 0.04)
    assert "x" in results.selected_modifiers
    assert results.params["a:x"] == pytest.approx(0.3, abs=0.07)
    assert average(adaptive(data, PLAIN, history=True))["lower"] > EFFECT


def test_a_subgroups_mean_outcomes_hold_its_own_levels(large):
    data, results = large
    rows = data[data["day"] > 0]
    untreated = rows["y"] - rows["a"] * (EFFECT + 0.3 * rows["x"])
    is_high = data["hidden"] > 0
    found = quietly(results.average_outcome, by=is_high.rename("high"))["mean"].to_numpy()
    expected = untreated.groupby(is_high).mean().to_numpy()
    assert_allclose(found, np.add.outer([0, EFFECT], expected).ravel(), atol=0.1)


def test_later_and_sustained_effects(large):
    results = large[1]
    assert_near(
        quietly(results.delayed_effects, 1).average_effect().loc[1], EFFECT * CARRIED, 0.045
    )
    assert_near(quietly(results.sustained_effects, 2).loc[2], EFFECT * (1 + CARRIED), 0.07)


def test_a_confounding_second_lag_is_adjusted_for():
    assert_near(average(adaptive(diary(1500, 15, trait=0.5, feedback=0, second=0.2))), EFFECT, 0.04)


def test_each_arm_has_its_effect():
    data = diary(400)
    is_second = np.random.default_rng(1).integers(2, size=len(data)) * data["a"]
    data["y"] += is_second
    data["a"] = np.array(["none", "one", "two"])[data["a"] + is_second]
    effects = adaptive(data, "y ~ a + x | id").average_effect()
    assert_near(effects.iloc[0], EFFECT, 0.08)
    assert_near(effects.iloc[1], EFFECT + 1, 0.08)


def test_those_who_leave_after_a_high_outcome_are_weighted_for():
    data = diary(600, 14)
    leaves = (np.random.default_rng(1).random(len(data)) < 0.06) & (data["y"] > 0.5)
    results = adaptive(data[leaves.groupby(data["id"]).cumsum() == leaves])
    assert results.study.dropout is not None
    assert_near(average(results), EFFECT, 0.06)


def test_a_cluster_of_copies_counts_once():
    copies = SMALL.loc[SMALL.index.repeat(2)].reset_index(drop=True)
    copies = copies.assign(family=copies["id"], id=2 * copies["id"] + copies.index % 2)
    once, twice = model(SMALL).fit(0), model(copies, cluster="family").fit(0)
    assert_allclose(twice.params, once.params, rtol=1e-6)
    assert_allclose(twice.bse, once.bse, rtol=1e-6)


@pytest.mark.parametrize("formula", [BAR, PLAIN])
def test_dask_and_a_saved_file_answer_alike(formula):
    results = adaptive(SMALL, formula)
    opened = pickle.loads(pickle.dumps(results))
    assert has_levels(results) and str(opened.summary()) == str(results.summary())
    assert_allclose(opened.average_effect(by="b"), results.average_effect(by="b"))
    assert_allclose(average(adaptive(dd.from_pandas(SMALL, 2), formula)), average(results))


@pytest.mark.parametrize("formula", [BAR, PLAIN])
def test_imputations_keep_the_levels(formula):
    data = SMALL.assign(x=SMALL["x"].mask(SMALL.index % 17 == 3))
    options = {"time": "day", "treatment": "a", "n_imputations": 2, "rng": 0}
    results = quietly(fit_imputed, formula, "id", data, **options)
    assert has_levels(results) and results.nobs == 80 * 11
    assert average(results)["effect"] == pytest.approx(average(adaptive(SMALL))["effect"], abs=0.05)


def test_refusals_give_their_reason():
    results = adaptive(SMALL)
    questions = {
        "new rows do not show": lambda: results.predict(SMALL),
        "sustained_effects": results.compare_strategies,
        "horizon=1": lambda: results.treatment_rule(horizon=2),
        "placebo": results.placebo_test,
        "do not hold": results.sensitivity,
        "bounds for other": results.plot_sensitivity,
        "Leave history= out.$": lambda: results.model.fit_adaptive(history=True),
        r"lag 3: .* 8\.0 usable .* have 10\. Ask for fewer": lambda: results.delayed_effects(3),
    }
    for reason, question in questions.items():
        with pytest.raises(ValueError, match=reason):
            quietly(question)


def test_effects_by_visit_are_doubted_in_a_large_short_panel():
    data = diary(300, 8)
    results = adaptive(data)
    with pytest.warns(ExtrapolationWarning, match="early and at late"):
        results.average_effect(by="day")
    with pytest.warns(ExtrapolationWarning, match="early and at late"):
        model(data, "y ~ a * day + x | id").fit(0)
    assert "early and at late" not in str(results.summary())
    assert "early and at late" not in str(adaptive(SMALL, "y ~ a * day + x | id").summary())


def test_a_level_in_which_nobody_switches_is_named():
    data = SMALL.assign(site=np.where(SMALL["id"] < 10, "still", "moving"))
    data["a"] = data["a"].where(data["id"] >= 10, data["id"] % 2)
    with pytest.raises(ValueError, match=r"a:site\[T.still\].*treatment changes there"):
        model(data, "y ~ a * site | id").fit(0)


def test_an_added_lag_is_not_blamed_on_the_caller():
    with pytest.warns(OverlapWarning, match=r"'last\(y\)', which the fit added"):
        model(diary(60, feedback=5)).fit(0)
    data = SMALL.assign(a=1 * (SMALL.groupby("id")["y"].shift() > 0))
    with pytest.raises(ValueError, match=r"'last\(y\)', which the fit added"):
        model(data).fit(0)


@pytest.mark.simulations
def test_subgroups_are_covered_and_a_false_modifier_is_rare():
    fits = [adaptive(diary(300, 14, seed, slope=0.3)) for seed in range(100)]
    tables = [quietly(each.average_effect, by="b") for each in fits]
    assert np.mean([(t["lower"] <= EFFECT) & (t["upper"] >= EFFECT) for t in tables]) >= 0.9
    assert np.mean(["b" in each.selected_modifiers for each in fits]) <= 0.1
