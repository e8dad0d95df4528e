"""Each known probability reaches its own arm."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from .common import DATA, doubted, plain

ARMS = ["Usual care", "Low dose", "High dose"]
CHANCES = softmax(np.outer(DATA["x"], [0, 1, -1]), axis=1)
DRAWN = (np.random.default_rng(0).random((len(DATA), 1)) > CHANCES.cumsum(axis=1)).sum(axis=1)
TRIAL = DATA.assign(a=np.array(ARMS)[DRAWN])
FORMULA = "y ~ C(a, Treatment('Usual care')) * x"


def used(scores):
    results = plain(TRIAL, FORMULA, treatment="a", propensity_scores=scores)
    return results.propensity_scores[ARMS]


@pytest.mark.parametrize(
    "names",
    [
        ARMS,
        ["p_usual_care", "p_low_dose", "p_high_dose"],
        ["prUsualCare", "prLowDose", "prHighDose"],
        ["usual.care.prob", "low.dose.prob", "high.dose.prob"],
    ],
)
def test_names_are_matched_in_any_order(names):
    assert_allclose(used(pd.DataFrame(CHANCES, columns=names).iloc[:, [1, 0, 2]]), CHANCES)


@pytest.mark.parametrize("names", [["u", "v", "w"], [1, 2, 3], ["p3", "p1", "p2"]])
def test_names_of_no_arm_are_refused(names):
    with pytest.raises(ValueError, match="Cannot match"):
        used(dict(zip(names, CHANCES.T, strict=True)))


@pytest.mark.parametrize("order", [[2, 1, 0], [0, 2, 1]], ids=["sorted", "reference first"])
def test_unnamed_columns_may_come_in_either_order(order):
    columns = CHANCES[:, order]
    for scores in (columns, pd.DataFrame(columns), pd.DataFrame(columns).add_prefix("p")):
        assert_allclose(used(scores), CHANCES)


@pytest.mark.filterwarnings("ignore::penalizedg.PropensityScoreWarning")
def test_an_order_that_is_open_or_wrong_is_named():
    options = {"treatment": "a", "propensity_scores": [0.3, 0.33, 0.37]}
    doubted("results list the arms as 'Usual care', 'High", TRIAL, FORMULA, **options)
    assert_allclose(used([1 / 3] * 3), 1 / 3)
    options["propensity_scores"] = CHANCES[:, [1, 0, 2]]
    with pytest.raises(ValueError, match="fit 'Low dose', 'Usual care', 'High dose' far better"):
        plain(TRIAL, FORMULA, **options)
    assert_allclose(used(dict(zip(ARMS, CHANCES.T[[1, 0, 2]], strict=True))), CHANCES[:, [1, 0, 2]])


def test_one_key_says_which_of_two_arms_it_is_for():
    data = DATA.assign(a=DATA["a"].map({0: "control", 1: "drug"}))
    for scores in ({"control": 0.45}, {"drug": 0.55}):
        assert_allclose(plain(data, propensity_scores=scores).propensity_scores, 0.55)
    with pytest.raises(ValueError, match="Cannot match"):
        plain(data, propensity_scores={"placebo": 0.45})


def test_a_dose_term_is_matched_whatever_its_spaces():
    means = {"I(k**2)": 42.0, "k": 5.5}
    options = {"formula": "y ~ (k + I(k ** 2)) * x", "treatment": "k"}
    found, expected = (plain(DATA, propensity_scores=s, **options) for s in (means, [5.5, 42.0]))
    assert_allclose(found.params, expected.params)
    with pytest.raises(ValueError, match="Cannot match"):
        plain(DATA, propensity_scores={"square": 42.0, "k": 5.5}, **options)
