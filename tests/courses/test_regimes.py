"""Rules that look ahead, against R's DTRreg and against simulations' truths."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.validation.courses import best_for_wearing, gain_of, wearing
from penalizedg import TreatmentRule

from ..decisions.common import model, study
from ..helpers import HERE

SAMPLE = wearing(n_subjects=1500, rng=0)
RESULTS = model(SAMPLE.data, SAMPLE.formula).fit_adaptive()


def test_two_decisions_and_one_outcome_match_dtrreg():
    expected = json.loads((HERE / "reference" / "staged.json").read_text())
    data = pd.read_csv(HERE / "reference" / "staged.csv")
    results = model(data, "y ~ a * (z1 + z2 + b1)").fit(pen_wt=0)
    params = results.treatment_rule(horizon=2).params
    assert params.index.tolist() == expected["terms"]
    assert_allclose(params[1], expected["last_stage"], atol=1e-8)
    assert_allclose(params[2], expected["first_stage_then_best"], atol=1e-8)
    delayed = results.delayed_effects(1).blip_params[1]
    assert_allclose(delayed, expected["first_stage_then_untreated"], atol=1e-8)


def test_a_rule_that_looks_ahead_is_nearly_the_best_and_knows_its_gain(tmp_path):
    RESULTS.treatment_rule(6).save(tmp_path / "rule.pkl")
    rule = TreatmentRule.load(tmp_path / "rule.pkl")
    gain = gain_of(lambda now: rule.assign(now, 6 - now.visit))
    assert gain > 0.9 * gain_of(best_for_wearing)
    truth = [gain, gain_of(lambda now: 1), gain_of(None)]
    assert np.all(np.abs(rule.value.effect - truth) < 3 * rule.value.std_err)
    assert rule.value.std_err["rule"] < 0.2
    assert rule.params.loc["a:frail", 1] == 0 > rule.params.loc["a:frail", 2]
    assert rule.assign(SAMPLE.data).equals(rule.assign(SAMPLE.data, 6))
    assert "With 1 visit left: treat when pain >" in str(rule.summary())
    assert_allclose(
        rule.plot().axes[0].containers[0].lines[0].get_xydata()[:, 0], rule.value.effect
    )
    with pytest.raises(ValueError, match="from 1 to the rule's horizon, 6"):
        rule.assign(SAMPLE.data, 7)
    with pytest.raises(ValueError, match="no subject has more than 6"):
        RESULTS.treatment_rule(7)


def test_the_default_rule_looks_ahead_if_later_visits_undo_or_reward_it():
    def said(rule):
        return " ".join(str(rule.summary()).split())

    rule = RESULTS.treatment_rule()
    horizon = rule.params.columns[-1]
    assert re.search(rf"treatments then lose 0.[67].* looks {horizon} visits ahead", said(rule))
    assert horizon > 1 and rule.value.equals(RESULTS.treatment_rule(horizon).value)
    data = study(600, 4, effect=lambda d: -0.5 + 0 * d.x)
    assert list(model(data).fit(0).treatment_rule().params) == [1]
    data["y"] += 2 * data.groupby("id").a.shift(fill_value=0)
    for unit in (1, 1e-12):
        rule = model(data.assign(y=data.y * unit)).fit(0).treatment_rule()
        assert "withholds would then gain" in said(rule)
        assert rule.assign(data, 9).mean() > 0.9 and rule.assign(data, 1).mean() < 0.1


@pytest.mark.parametrize("horizon", [1, 2])
def test_costs_by_row(horizon):
    """The benefit is 1 + x less a price of 0 or 2, so the gain per visit is 1.083 or 0.083."""
    data = study(3000, 2).assign(price=lambda d: 2.0 * d.g)
    rule = model(data, "y ~ a * (x + g) + z").fit(0).treatment_rule(horizon, cost="price")
    assert np.mean(rule.assign(data) == (data.effect > data.price)) > 0.96
    truth = horizon * np.array([0.583, 0, np.mean(data.a * (data.effect - data.price))])
    assert np.all(np.abs(rule.value.effect - truth) < 3 * rule.value.std_err)
    assert rule.value.std_err.max() < 0.08 * horizon
    assert pickle.loads(pickle.dumps(rule)).assign(
        {"x": [0, 0], "g": [0, 0], "price": [0.5, 1.5]}
    ).tolist() == [1, 0]


def test_costs_by_arm():
    data = study(1000, 2)
    arm = np.random.default_rng(0).integers(3, size=len(data))
    data["a"], data["y"] = pd.Categorical.from_codes(arm, ["none", "pill", "drip"]), data.y0 + arm
    results = model(data, "y ~ a + x + z").fit(0)
    assert repr(results.treatment_rule(cost=0.5)).count("give a = drip")
    rule = results.treatment_rule(cost={"pill": 0.5, "drip": 2})
    assert "give a = pill" in repr(rule) and abs(rule.value.effect["rule"] - 0.5) < 0.2
    for cost, message in (({"tablet": 1}, "the arms are"), ({"none": 1}, "must be 0")):
        with pytest.raises(ValueError, match=message):
            results.treatment_rule(cost=cost)


def test_a_ratio_with_a_cost_looks_ahead_on_the_outcomes_scale():
    data = study(2500, 2)
    last = data.groupby("id").a.shift(fill_value=0)
    data["y"] = np.random.default_rng(0).poisson(4 * np.exp(0.4 * data.a - 0.5 * last))
    rule = (
        model(data.assign(last=last), "y ~ a + last + x + z", link="log")
        .fit(0)
        .treatment_rule(2, cost=0.8)
    )
    # The last treatment gains 4 (e^0.4 - 1) = 1.97; the first as much, and then loses 2.35.
    assert rule.assign({"x": [0], "z": [0], "last": [0]}, 1).item() == 1
    assert rule.assign({"x": [0], "z": [0], "last": [0]}).item() == 0
    assert abs(rule.value.effect["rule"] - 1.17) < 3 * rule.value.std_err["rule"] < 0.5


@pytest.mark.parametrize(("horizon", "effect"), [(1, -0.5), (2, -3.0)])
def test_a_treatment_assigned_once_gets_one_decision(horizon, effect):
    data = study(2000, 4)
    first = data.groupby("id").x.transform("first")
    data["a"] = data.g
    data["y"] = data.y0 + data.a * (np.array([-2, -1, 0, 1])[data.visit] + 2 * first)
    results = model(data, "y ~ a * (x + visit) + z", propensity_scores=0.5).fit_adaptive()
    rule = results.treatment_rule(horizon)
    assigned = rule.assign(data.sample(frac=1, random_state=0)).sort_index()
    assert assigned.groupby(data.id).nunique().max() == 1
    assert np.mean(assigned == (effect / horizon + 2 * first > 0)) > 0.95
    row = rule.value.loc["treat all"]
    assert abs(row.effect - effect) < 3 * row.std_err < 0.3 * horizon


@pytest.mark.parametrize("case", ["deaths", "final outcome"])
def test_one_decision_is_valued_by_what_the_whole_course_brings(case):
    data = study(2000, 3).assign(a=lambda d: d.g)
    data["y"] = data.y0 + 3 + data.a * (1 + 2 * data.z * (data.visit == 2))
    if case == "deaths":  # a gain of 1 at each visit, but half of the treated see only the first
        data["dead"] = (data.id % 4 == 1) & (data.visit == 0)
        results, truth = model(data[(data.id % 4 != 1) | data.dead], "y ~ a * z", death="dead"), -1
    else:  # the z that modifies it is not known when the treatment is assigned
        results, truth = model(data.assign(y=data.y.where(data.visit == 2)), "y ~ a * z"), 1
    rule = results.fit_adaptive().treatment_rule()
    assert rule.params.columns.tolist() == [3] and rule.params.loc["a:z", 3] == 0
    assert np.all(
        np.abs(rule.value.effect[:2] - [max(truth, 0), truth]) <= 3 * rule.value.std_err[:2]
    )
    assert rule.value.std_err.max() < 0.3
