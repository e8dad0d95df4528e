"""Instruments, against two-stage least squares, the Wald ratio, a score test and true effects."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.validation.instruments import model, offers
from penalizedg import SNMMPenalizedG, SNMMPenalizedGResults, add_lags, fit_imputed

from ..courses.common import assert_errors_are_derivatives

PROMPTS = offers(n_subjects=300, rng=0).data
LAPSING = offers(once=True, carry=0.5, n_subjects=600, n_visits=3, rng=0).data


def assert_near(table, truth, widest):
    assert np.all(np.abs(table.effect - truth) < 3 * table.std_err)
    assert np.all(table.std_err < widest)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.booleans(), st.booleans())
def test_it_is_two_stage_least_squares(seed, is_dose, is_number):
    rng, data = np.random.default_rng([seed, 1]), offers(n_subjects=200, rng=seed).data
    noise = rng.normal(size=(2, len(data)))
    data = data.assign(a=data.a * 7 + noise[0] if is_dose else data.a, w=1 + data.id % 3)
    data = data.assign(z=data.z * 40 + noise[1] + data.age if is_number else data.z)
    found = model(data, "y ~ a + age + b", propensity="1", weights="w").fit(pen_wt=0)
    x, d = (np.column_stack([np.ones(len(data)), data[["age", "b", k]]]) for k in "az")
    inverse = np.linalg.inv((d.T * data.w.values) @ x)
    params = inverse @ (d.T @ (data.w * data.y))
    scores = (
        pd.DataFrame(d * (data.w * (data.y - x @ params)).values[:, None]).groupby(data.id).sum()
    )
    assert_allclose(found.params, params)
    assert_allclose(found.bse, np.linalg.norm(inverse @ scores.values.T, axis=1), rtol=1e-6)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_the_interval_is_what_the_score_test_does_not_reject(link):
    data = offers(pull=0.7, n_subjects=3000, n_visits=1, rng=1).data
    data["y"] = np.random.default_rng(101).poisson(np.exp(data.y / 3))
    results = model(data, "y ~ a", link=link).fit(pen_wt=0)
    row = results.average_effect().iloc[0]

    def pvalue(effect):
        untreated = data.y - effect * data.a if link == "identity" else data.y / effect**data.a
        return stats.ttest_ind(*(untreated[data.z == k] for k in (0, 1)), equal_var=False).pvalue

    assert pvalue(row.effect) == pytest.approx(1, abs=1e-6)
    assert_allclose([pvalue(row.lower), pvalue(row.upper)], 0.05, rtol=0.03)
    assert pvalue(1.0 * (link == "log")) == pytest.approx(row.pvalue, rel=0.05)
    limits = results.conf_int().loc["a"]
    assert_allclose(np.exp(limits) if link == "log" else limits, [row.lower, row.upper], rtol=0.01)


def test_a_weak_instrument_is_not_refused_and_has_no_bounds():
    results = model(offers(pull=0.0, n_subjects=200, rng=2).data).fit_adaptive()
    assert results.first_stage().strength.iloc[0] < 3.8
    assert results.average_effect()[["lower", "upper"]].values.tolist() == [[-np.inf, np.inf]]
    assert "That is weak" in results.report().as_html()


def test_the_first_stage_is_a_regression_on_the_offer():
    found = model(PROMPTS, "y ~ a + age", propensity="1").fit(pen_wt=0).first_stage()
    for row, name in (("treatment", "a"), ("outcome", "y")):
        fit = smf.ols(f"{name} ~ z + age", PROMPTS).fit("pinv", "cluster", {"groups": PROMPTS.id})
        assert_allclose(found.effect[row], fit.params["z"])
        assert_allclose(found.std_err[row], fit.bse["z"], rtol=0.02)
    assert_allclose(found.strength.iloc[0], (found.effect / found.std_err).iloc[0] ** 2)


@pytest.mark.parametrize("once", [False, True])
@pytest.mark.parametrize("method", ["fit", "fit_adaptive"])
def test_the_true_modifier_is_selected_and_no_other(once, method):
    data = offers(once, modification=1.0, n_subjects=4000, n_visits=3, rng=3).data
    results = getattr(model(data), method)()
    assert results.selected_modifiers == ["b"]
    assert_near(results.average_effect("b"), [0.5, 1.5], 0.25)
    assert_near(results.individual_effects({"b": [0, 1], "age": 0, "visit": 1}), [0.5, 1.5], 0.25)


@pytest.mark.parametrize("once", [False, True])
def test_lags_and_sustained_effects(once):
    results = model(offers(once, carry=0.5, n_subjects=5000, n_visits=3, rng=4).data).fit_adaptive()
    assert_near(results.delayed_effects(2).average_effect(), [0.5, 0.25, 0.125], 0.12)
    assert_near(results.delayed_effects(2).average_effect(True), [0.5, 0.75, 0.875], 0.2)
    assert_near(results.sustained_effects(3), [0.5, 0.75, 0.875], 0.2)
    assert_near(results.sustained_effects(2, by="b"), [0.5, 0.5, 0.75, 0.75], 0.2)


def _throughout(data):
    """The blips from the arms' differences at each visit, added up."""
    gaps = data.groupby(["z", "visit"])[["a", "y"]].mean().unstack().diff().iloc[1]
    taken = [[gaps["a"][j - k] if k <= j else 0 for k in range(3)] for j in range(3)]
    return np.linalg.solve(taken, gaps["y"]).sum()


def test_an_offer_made_once_has_an_equation_for_each_visit():
    data = LAPSING[LAPSING.id < 240]
    results = model(data, "y ~ a").fit(pen_wt=0)
    others = [_throughout(data[data.id != k]) for k in range(240)]
    assert_allclose(results.params["a"], _throughout(data))
    assert_allclose(results.bse["a"], np.std(others) * np.sqrt(239), rtol=0.03)
    assert_allclose(results.sustained_effects(3).effect.iloc[-1], _throughout(data))
    last = data.query("visit == 2").groupby("z").y.mean().diff().iloc[1]
    assert_allclose(results.first_stage().effect.iloc[-1], last)
    assert "Effect of treatment throughout, at visit 3" in str(results.summary())


def test_with_a_final_outcome_all_lags_share_one_blip():
    data = LAPSING.assign(y=LAPSING.y.where(LAPSING.visit == 2))
    gaps = data.groupby(["z", "id"])[["a", "y"]].sum().groupby("z").mean().diff().iloc[1]
    assert_allclose(model(data, "y ~ a").fit(pen_wt=0).params["a"], 3 * gaps.y / gaps.a)


def test_the_time_is_no_candidate_for_a_whole_course():
    results = model(LAPSING, "y ~ a * visit").fit(pen_wt=0)
    assert results.params.index.tolist() == ["Intercept", "visit", "a"]
    assert_allclose(results.params["a"], _throughout(LAPSING), rtol=1e-3)


def test_a_baseline_visit_adds_no_lag():
    baseline = LAPSING.query("visit == 0").assign(visit=-1, a=0, y=lambda d: np.sin(d.id))
    results = model(pd.concat([baseline, LAPSING]), "y ~ a").fit(pen_wt=0)
    assert_allclose(results.params["a"], _throughout(LAPSING))


@pytest.mark.filterwarnings("ignore:There are only 8 clusters")
@pytest.mark.parametrize("dropout", [None, "y"])
def test_the_errors_are_derivatives(dropout):
    data = PROMPTS[PROMPTS.visit < 2 + PROMPTS.id % 7] if dropout else PROMPTS

    def table(data, **more):
        return model(data, "y ~ a * age", dropout=dropout, **more).fit(0).sustained_effects(2)

    assert_errors_are_derivatives(data, table)


@pytest.mark.parametrize("once", [False, True])
def test_dropout_and_gaps_that_follow_the_outcome_are_allowed_for(once):
    rng, data = np.random.default_rng(105), offers(once, n_subjects=6000, n_visits=3, rng=5).data
    leaves = rng.logistic(size=len(data)) < (2 * data.z - 1) * (data.y - 1) - 1.5
    stayed = data[(leaves.groupby(data.id).cumsum() - leaves) == 0]
    assert_near(model(stayed).fit_adaptive().average_effect(), 0.5, 0.2)
    data["age"] = data.age.mask(
        rng.logistic(size=6000)[data.id] < data.groupby("id").y.transform("first") - 2
    )
    options = {"time": "visit", "treatment": "a", "instrument": "z", "n_imputations": 3, "rng": 0}
    assert_near(fit_imputed("y ~ a + age", "id", data, **options).average_effect(), 0.5, 0.15)


@pytest.mark.parametrize("data", [PROMPTS, LAPSING], ids=["each visit", "once"])
def test_labels_known_chances_dask_and_files(data, tmp_path):
    results = model(data).fit_adaptive()
    results.save(tmp_path / "fit")
    labelled = data.assign(z=np.where(data.z == 1, "invited", "control")).sample(
        frac=1, random_state=0
    )
    for other in (
        model(labelled).fit_adaptive(),
        model(data.drop(columns="z"), instrument=data.z.to_numpy() == 1).fit_adaptive(),
        model(dd.from_pandas(data, npartitions=2)).fit_adaptive(),
        SNMMPenalizedGResults.load(tmp_path / "fit"),
    ):
        assert_allclose(other.average_effect("b"), results.average_effect("b"), rtol=1e-6)
        assert_allclose(other.first_stage(), results.first_stage(), rtol=1e-6)
    known = model(labelled, propensity_scores={"invited": 0.5}).fit_adaptive().average_effect()
    assert abs(known.effect.item() - results.average_effect().effect.item()) < known.std_err.item()
    summary = str(results.summary())
    results.remove_data()
    assert str(pickle.loads(pickle.dumps(results)).summary()) == summary


def test_arrays_give_the_same():
    y, x, ids = PROMPTS.y, PROMPTS[["age", "b"]], PROMPTS.id
    found = SNMMPenalizedG(y, x, ids, treatment=PROMPTS.a, instrument=PROMPTS.z).fit(pen_wt=0)
    assert_allclose(found.params, model(PROMPTS).fit(pen_wt=0).params)


def test_the_report_says_what_is_assumed_and_for_whom():
    page = model(PROMPTS).fit_adaptive().report().as_html()
    assert "as good as random" in page and "the compliers" in page and "By itself, z" in page
    assert "doubly robust correction" not in page and "hidden confound" not in page
    one_sided = model(PROMPTS.eval("a = a * z")).fit_adaptive().report().as_html()
    assert "Nobody was treated without z" in one_sided


def _lagged():
    return add_lags(LAPSING, ["a"], groups="id", time="visit", fill_value=0)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: model(PROMPTS.assign(z=1)), "is constant"),
        (lambda: model(PROMPTS.assign(z=1 - PROMPTS.a)), "is the treatment 'a' itself"),
        (lambda: model(PROMPTS, instrument="a"), "treatment itself"),
        (lambda: model(PROMPTS.assign(z=PROMPTS.b)), "covariates determine"),
        (lambda: model(PROMPTS.assign(z=PROMPTS.age > 0)), "covariates determine"),
        (lambda: model(PROMPTS.assign(z=PROMPTS.id.mod(3).map("site {}".format))), "yes or no"),
        (lambda: model(_lagged(), "y ~ a + a_lag1"), "'a_lag1' follows 'z'"),
        (lambda: model(PROMPTS, assume="parallel_trends"), "leave out assume="),
        (lambda: model(LAPSING.assign(y=np.exp(LAPSING.y)), link="log"), "link='identity'"),
        (lambda: model(PROMPTS.assign(y=1 * (PROMPTS.y > 2)), outcome_type="event"), "one row"),
        (lambda: model(LAPSING).fit_adaptive().average_effect("visit"), "whole course"),
        (lambda: model(PROMPTS).fit_adaptive().sensitivity(), "only through the treatment"),
        (lambda: model(PROMPTS).fit_adaptive().treatment_rule(), "rule for everyone"),
        (lambda: model(PROMPTS).fit_adaptive().compare_strategies(), "sustained_effects"),
        (lambda: model(PROMPTS).fit_adaptive().average_effect(over="overlap"), "no overlap"),
        (lambda: model(PROMPTS, instrument=None).fit().first_stage(), "no instrument="),
    ],
)
def test_refusals_name_the_cause(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()
