"""Dropout and gaps under the default: weighted for, left alone, or asked about."""

import pickle
import re

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from penalizedg import AttritionWarning, SNMMPenalizedG, fit_imputed
from penalizedg._attendance.predicting import Absences, score_test

from ..study.common import grid, model, until
from .common import FORMULA, adaptive, assert_covers, average, gappy, losing, said

LOSING, GAPPY = losing(4000), gappy(500)


@pytest.mark.parametrize("method", ["fit", "fit_adaptive"])
def test_leaving_that_is_predicted_is_weighted_for(method):
    found, asked, plain = (
        getattr(model(LOSING, dropout=dropout), method)() for dropout in (None, True, False)
    )
    assert_allclose(found.average_effect(), asked.average_effect())
    assert_covers(found.average_effect().iloc[0], 1, 0.05)
    assert plain.average_effect().upper.item() < 0.95
    text = said(pickle.loads(pickle.dumps(found)).summary())
    both = re.search(
        r"effect of (\S+) is for everyone, had they stayed. Without them it is (\S+),", text
    )
    expected = [each.average_effect().effect.item() for each in (found, plain)]
    assert_allclose(np.array(both.groups(), float), expected, atol=0.005)
    assert "pass death=" in text and "dropout=False" in text
    assert "Who left or missed a visit depended on y" in found.report().methods


def test_leaving_by_chance_is_left_alone():
    weighted = [model(losing(300, seed, pull=0)).study.dropout is not None for seed in range(60)]
    assert sum(weighted) <= 7


def test_the_score_is_the_sum_of_products_within_visits():
    data = losing(200)
    stage = model(data, dropout=False)._stage
    due = data[data.visit < 3].assign(left=lambda d: ~data.id.duplicated(keep="last"))
    centred = due[["left", "y"]] - due.groupby("visit")[["left", "y"]].transform("mean")
    own = (centred.left * centred.y).groupby(due.id).sum() / stage.design.outcome.unit
    found = score_test(
        stage.panels, lambda p: Absences(p.visits.expects_more, p.is_last, p.outcome[None])
    )
    assert_allclose([found.totals.item(), found.covariance.item()], [own.sum(), own @ own])


def test_a_blank_outcome_is_predicted_from_its_own_row():
    rng, data = grid(2000, 4)
    data["y"] = data.y.mask(rng.random(len(data)) < expit(data.x - 1))
    assert_covers(average(data), 1, 0.045)
    assert average(data, dropout=False).upper < 0.9


def test_those_who_never_came_are_made_up_for():
    rng, data = grid(4000, 2)
    data = data.assign(a=data.id % 2).eval("y = a * 2 * b + noise")
    data["y"] = data.y.mask(rng.random(4000)[data.id] < 0.1 + 0.5 * data.b)
    assert_covers(average(data, "y ~ a * b"), 1, 0.05)
    assert average(data, "y ~ a * b", dropout=False).upper < 0.8


def test_where_nobody_can_stand_in_the_fit_goes_on_and_warns():
    data = grid(600, 4)[1]
    data = until(data, (data.b == 1) & (data.visit == 1))
    with pytest.raises(ValueError, match="predicts perfectly"):
        model(data.assign(late=data.b * data.visit), f"{FORMULA} + late", dropout=True)
    with pytest.warns(AttritionWarning, match="predicts perfectly.*death="):
        model(data.assign(late=data.b * data.visit), f"{FORMULA} + late").fit(0)


def test_the_gee_weighting_is_kept_if_asked_for_with_a_warning_whose_advice_works():
    options = {"cov_struct": "exchangeable", "weighting": "gee"}
    with pytest.warns(AttritionWarning, match="Leave weighting= out"):
        found = model(LOSING, **options).fit(0)
    assert_allclose(found.params, model(LOSING, dropout=False, **options).fit(0).params)
    assert_covers(model(LOSING, cov_struct="exchangeable").fit(0).average_effect().iloc[0], 1, 0.05)


def test_a_long_tail_of_visits_does_not_carry_the_answer():
    rng, data = grid(1500, 30)
    data = until(data, rng.random(len(data)) < 0.15 + 0.05 * data.b)
    (panel,) = model(data)._stage.panels.parts
    totals = np.bincount(panel.visits.number, panel.weights)
    expected = np.minimum(10 * data.groupby("visit").size() / 1500, 1)
    assert_allclose(totals / totals[0], expected, rtol=0.1)
    assert_covers(average(data), 1, 0.8 * average(data, dropout=True).std_err)


def test_gaps_that_matter_are_asked_about_with_both_numbers():
    with pytest.raises(ValueError, match="missing='impute'.*missing='drop'") as error:
        model(GAPPY)
    told = re.search(r"is (\S+) without them, and about (\S+) with", str(error.value)).groups()
    dropped, filled = (average(GAPPY, missing=each) for each in ("drop", "impute"))
    assert_allclose(np.array(told, float), [dropped.effect, filled.effect], atol=0.03)
    assert_covers(filled, 1, 0.07)
    assert dropped.upper < 0.9


def test_on_dask_gaps_are_asked_about_too():
    lazy = dd.from_pandas(gappy(1500), npartitions=2)
    with pytest.raises(ValueError, match=r"missing='impute', with data.compute\(\)"):
        model(lazy)
    with pytest.raises(ValueError, match="does not support missing='impute'"):
        model(lazy, missing="impute")


def test_gaps_by_chance_are_dropped():
    for seed in range(10):
        data = gappy(300, seed, pull=0)
        assert_allclose(model(data).fit(0).params, model(data, missing="drop").fit(0).params)


def test_where_both_ways_agree_the_summary_says_so():
    rng, data = grid(500, 4)
    data = data.eval("y = 2 * b + a + 0.3 * x + noise")
    data["x"] = data.x.mask(rng.random(len(data)) < 0.1 + 0.2 * data.b)
    results = adaptive(data)
    assert "As those are close, they were dropped" in said(results.summary())
    assert_allclose(results.params, adaptive(data, missing="drop").params)


def test_impute_is_fit_imputed():
    built = model(data := gappy(100), missing="impute")
    expected = fit_imputed(FORMULA, "id", data, time="visit", treatment="a", rng=0)
    for each in (built, pickle.loads(pickle.dumps(built))):
        assert each.fit_adaptive().summary_frame().equals(expected.summary_frame())
    arrays = SNMMPenalizedG(
        data.y, data[["x", "b"]], data.id, treatment=data.a, time=data.visit, missing="impute"
    )
    assert_allclose(arrays.fit_adaptive().params, expected.params)
    with pytest.raises(ValueError, match=r"Use fit_adaptive\(\), or pass missing='drop'"):
        built.fit()
