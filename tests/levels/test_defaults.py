"""When the adaptive fit takes levels by itself, and when it sharpens a randomised treatment."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from penalizedg import PropensityScoreWarning

from .common import (
    BAR,
    EFFECT,
    PLAIN,
    adaptive,
    assert_near,
    average,
    diary,
    has_levels,
    model,
    said,
)

DATA = diary(150, 10)
RANDOMISED = diary(200, 8, trait=0, feedback=0, lingers=0.5)


def test_it_is_the_fit_with_the_bar_and_says_why():
    found, written = adaptive(DATA, PLAIN), adaptive(DATA, BAR)
    assert_allclose(found.params, written.params)
    assert_allclose(average(found), average(written))
    paragraph = found.report().as_html()
    for words in ("Older history predicted", "half-panel jackknife", "last(y, 2)"):
        assert words in said(found) and words in paragraph
    assert "Older history" not in said(written) and "history=" not in said(written)
    assert "mean_before" not in said(found)


def test_the_model_of_the_results_starts_again_from_the_formula():
    again = adaptive(DATA, PLAIN).model.fit_adaptive(history=False)
    assert again.params.equals(adaptive(DATA, PLAIN, history=False).params)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (DATA, {"history": False}),
        (DATA, {"history": True}),
        (DATA, {"propensity_scores": "chance"}),
        (DATA[DATA["day"] < 7], {}),
        (DATA.assign(y=np.exp(DATA["y"] / 4)), {"link": "log"}),
        (diary(150, 10, trait=0), {}),
    ],
    ids=["off", "the past", "known chances", "seven visits", "ratio", "no trait"],
)
def test_otherwise_it_takes_none(data, options):
    assert not has_levels(adaptive(data, PLAIN, **options))


def test_eight_visits_are_enough_though_some_are_missed():
    data = diary(300, 8).sample(frac=0.9, random_state=0)
    assert has_levels(adaptive(data, PLAIN))


def test_a_fit_that_cannot_have_them_runs_and_warns():
    data = diary(400, 8)
    data = data[(data["id"] < 100) | (data["day"] < 3)]
    with pytest.warns(PropensityScoreWarning, match="could not give each subject a level"):
        results = model(data, PLAIN, dropout=False).fit_adaptive()
    assert not has_levels(results)


def test_known_chances_are_sharpened_by_earlier_residuals():
    known = {"propensity_scores": "chance"}
    found = adaptive(RANDOMISED, PLAIN, **known)
    expected = adaptive(RANDOMISED, PLAIN, cov_struct="exchangeable", **known)
    assert_allclose(average(found), average(expected))
    assert_allclose(average(adaptive(RANDOMISED, BAR, **known)), average(expected))
    assert_allclose(*(e.average_effect(by="b") for e in (pickle.loads(pickle.dumps(found)), found)))
    assert_near(average(found), EFFECT, 0.08)
    assert "earlier residuals predicts about" in said(found)
    for options in ({"history": False}, {"cov_struct": "independence"}):
        plain = adaptive(RANDOMISED, PLAIN, **known, **options)
        assert average(found)["std_err"] < 0.9 * average(plain)["std_err"]
    assert found.model.fit(0).params.equals(model(RANDOMISED, PLAIN, **known).fit(0).params)


def test_the_share_of_the_noise_is_that_of_a_regression_on_the_earlier_mean():
    data = diary(3000, 4, trait=0, feedback=0)
    data["y"] = data["hidden"] + np.random.default_rng(1).normal(size=len(data))
    # With a correlation of 1/2, k earlier residuals explain k / (2 k + 2): 0, 1/4, 1/3 and 3/8.
    assert "about 24% of the noise" in said(adaptive(data, PLAIN, propensity_scores="chance"))


def test_noise_that_does_not_last_is_left_alone():
    noise = np.random.default_rng(1).normal(size=len(RANDOMISED))
    results = adaptive(RANDOMISED.assign(y=noise), PLAIN, propensity_scores="chance")
    assert type(results.cov_struct).__name__ == "Independence"


@pytest.mark.simulations
@pytest.mark.parametrize(
    ("formula", "design", "options"),
    [
        (PLAIN, {"days": 15}, {}),
        (BAR, {"days": 8}, {}),
        (BAR, {"days": 8, "trait": 0, "feedback": 0, "lingers": 0.5}, {}),
        (
            PLAIN,
            {"days": 8, "trait": 0, "feedback": 0, "lingers": 0.5},
            {"propensity_scores": "chance"},
        ),
    ],
    ids=["by default", "eight days", "carry-over", "sharpened"],
)
def test_bias_and_coverage(formula, design, options):
    rows = [
        average(adaptive(diary(seed=seed, **design), formula, **options)) for seed in range(200)
    ]
    assert abs(np.mean([row["effect"] for row in rows]) - EFFECT) < 0.03
    assert np.mean([row["lower"] <= EFFECT <= row["upper"] for row in rows]) >= 0.9
