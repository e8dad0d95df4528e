"""Drift over time, many weak confounders, rare treatment of the healthy, and few clusters."""

import io

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit, logit

from benchmarks.validation import ordinary
from penalizedg import SNMMPenalizedGResults, simulation

from ..helpers import model
from .common import FORMULA, adaptive, cohort

DRIFTING = cohort(0, 200, untreated="visit / 2 + 2 * (visit > 2)", drive="visit / 2 - 1")
WAVES = pd.CategoricalDtype(["first", "second", "third", "fourth", "fifth"], ordered=True)


def text(results):
    return " ".join(str(results.summary()).split())


def test_a_drift_is_adjusted_for_as_if_the_formula_had_it():
    results = adaptive(DRIFTING)
    assert set(results.added_terms) == {"visit", "I(visit > 2)"}
    written = model(DRIFTING, f"{FORMULA} + visit + I(visit > 2)", treatment="a")
    found, expected = results.average_effect().iloc[0], written.fit(0).average_effect().iloc[0]
    assert abs(found["effect"] - expected["effect"]) < found["std_err"]
    assert results.params["visit"] == pytest.approx(0.5, abs=0.06)
    assert model(DRIFTING, FORMULA).fit(0).average_effect()["lower"].item() > 1.3
    assert not model(DRIFTING, FORMULA, time=None).fit_adaptive().added_terms
    assert model(DRIFTING, "y ~ 0 + a").fit_adaptive().added_terms


@pytest.mark.parametrize(
    "coded",
    [
        lambda visit: pd.Timestamp("2021-03-01") + pd.to_timedelta(7 * visit, "D"),
        lambda visit: pd.Categorical.from_codes(visit, dtype=WAVES),
        lambda visit: "week " + (4 * visit).astype(str),
    ],
)
def test_new_rows_give_the_time_as_the_fit_had_it(coded):
    data = DRIFTING.assign(visit=coded(DRIFTING["visit"]))
    results = adaptive(data)
    assert "time(visit)" in results.added_terms
    assert_allclose(results.fittedvalues, adaptive(DRIFTING).fittedvalues)
    results.save(file := io.BytesIO(), remove_data=True)
    loaded, late = SNMMPenalizedGResults.load(io.BytesIO(file.getvalue())), data[3::5]
    assert_allclose(loaded.predict(late.astype({"visit": object})), results.fittedvalues[3::5])


def test_new_rows_need_the_time_only_if_it_was_learned():
    results = adaptive(DRIFTING, time=DRIFTING["visit"].to_numpy())
    assert_allclose(results.predict(DRIFTING), results.fittedvalues)
    with pytest.raises(ValueError, match="visit"):
        results.predict(DRIFTING.drop(columns="visit"))
    steady = adaptive(data := cohort(0, 200))
    assert_allclose(steady.predict(data.drop(columns="visit")), steady.fittedvalues)


def test_dask_learns_the_time_on_the_same_sample(monkeypatch):
    monkeypatch.setattr("penalizedg._learning.tuning.LEARNING_ROWS", 600)
    monkeypatch.setattr("penalizedg._learning.tuning.LEAST_SUBJECTS", 100)
    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        found, expected = adaptive(dd.from_pandas(DRIFTING, 3)), adaptive(DRIFTING)
    assert "I(visit > 2)" in found.added_terms
    assert_allclose(found.params[expected.params.index], expected.params, atol=1e-6)


def test_an_effect_that_grows_with_time_enters_the_averages():
    results = adaptive(cohort(0, 200, effect="visit", drive="visit / 2 - 1"))
    design = results._fitted.design
    assert "visit" in design.names(design.flexible_blip) and "a:visit" not in results.params
    found = results.average_effect().iloc[0]
    assert abs(found["effect"] - 2) < 3 * found["std_err"] < 0.2


@pytest.mark.parametrize("lag", [0, 1])
def test_a_time_that_adds_up_the_outcomes_is_left_alone(lag):
    """It marks each spell's end, or its start."""
    data = cohort(0, 200)
    spells = np.exp(data["y"] / 2)
    results = adaptive(data.assign(visit=spells.groupby(data["id"]).cumsum() - lag * spells))
    assert "may itself be an outcome" in text(results)
    assert not any("visit" in term for term in results.added_terms)


def test_an_uneven_schedule_with_a_strong_drift_is_no_outcome():
    days = np.array([0, 7, 90, 97, 365])[DRIFTING["visit"]]
    results = adaptive(DRIFTING.assign(visit=days + np.random.default_rng(0).uniform(0, 5, 1000)))
    assert "may itself be an outcome" not in text(results)
    assert results.average_effect()["effect"].item() == pytest.approx(1, abs=0.15)


def test_a_learned_term_that_separates_the_arms_is_dropped_with_a_remark():
    data = cohort(0, 200).assign(a=lambda d: 1 * (d["visit"] > 2))
    assert "learned for the propensity model" in text(adaptive(data))


@pytest.mark.parametrize("kind", ["curves", "products"])
def test_many_weak_confounders_are_adjusted_for_together(kind, monkeypatch):
    def errors():
        samples = (ordinary.diffuse(kind, np.random.default_rng(k)) for k in range(5))
        return np.array([s.model().fit_adaptive().params["a"] - 0.5 for s in samples])

    together = errors()
    monkeypatch.setattr("penalizedg._learning.tuning.DIFFUSE_THRESHOLD", np.inf)
    assert np.mean(errors() - together) > 0.015  # both have the same noise


def test_the_blip_bends_where_treatment_is_rare():
    data = cohort(0, 400, drive="1.6 * x1 - 2")
    results = adaptive(data)
    chances = results.propensity_scores.to_numpy()
    floor = 0.02 * min(data["a"].mean() / 0.2, 1)
    place = list(results.params.index).index("low_odds(a)")
    expected = np.clip(np.log(5 * floor) - logit(chances), 0, np.log(5 * floor / 1e-5))
    assert_allclose(results.model.exog[:, place], expected, atol=1e-8)
    assert_allclose(results.predict(data), results.fittedvalues)
    mirrored = adaptive(data.assign(a=1 - data["a"]))
    assert "high_odds(a)" in mirrored.params and "low_odds(a)" not in mirrored.params
    assert "low_odds(a)" not in adaptive(cohort(0, 400, drive="0.6 * x1")).params


def test_a_bend_that_few_rows_carry_is_left_out_of_the_average(monkeypatch):
    def error():
        return simulation.standard(rng=0).model().fit_adaptive().average_effect()["std_err"].item()

    without = error()
    monkeypatch.setattr("penalizedg._methods.adaptive.BEND_INFLATION", np.inf)
    assert without < error() / 2


def test_a_small_cluster_trial_is_the_adjusted_regression():
    sample = ordinary.cluster_trial(16, np.random.default_rng(0))
    results, data = sample.model().fit_adaptive(), sample.data
    assert_allclose(results.propensity_scores, data["a"].mean())
    assert "given to 16 subjects or clusters" in text(results)
    expected = smf.ols(sample.formula.replace("*", "+"), data).fit().params["a"]
    found = results.average_effect().iloc[0]
    assert found["effect"] == pytest.approx(expected)
    assert found["upper"] - found["lower"] == pytest.approx(
        ordinary.jackknife_width(sample), rel=0.15
    )


def test_a_clear_predictor_stays_in_a_small_propensity():
    sample, rng = ordinary.cluster_trial(40, np.random.default_rng(0)), np.random.default_rng(1)
    data = sample.data
    data["a"] = 1 * (rng.random(40)[data["clinic"]] < expit(2 * data["x5"]))
    expected = smf.logit("a ~ x5", data).fit(disp=False).predict()
    assert_allclose(sample.model().fit_adaptive().propensity_scores, expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
def test_few_clusters_leave_no_room_for_a_bend():
    sample = ordinary.cluster_trial(16, np.random.default_rng(0))
    ranks = sample.data["x5"].rank(method="dense")
    sample.data["a"] = 1 * ((ranks > 8) ^ ranks.isin([8, 9]))
    results = sample.model().fit_adaptive()
    assert np.mean(results.propensity_scores < 0.01) > 0.1
    assert not results.params.index.str.contains("odds").any()
