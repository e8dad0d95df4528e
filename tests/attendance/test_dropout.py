"""The model's own weights for dropout, deaths, and the warning when neither is given."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

from benchmarks.validation.courses import losing
from penalizedg import ExtremeWeightWarning, dropout_weights, fit_imputed

from ..courses.common import assert_errors_are_derivatives
from ..decisions.common import model, study

TRIAL = losing(rng=0)
FORMULA = TRIAL.formula


def with_deaths(data):
    """Every third of those who left early had died."""
    last = ~data.duplicated("id", keep="last")
    return data.assign(dead=last & (data.visit < 3) & (data.id % 3 == 0))


def test_the_weights_are_those_of_a_literal_regression():
    data = with_deaths(TRIAL.data)
    data["stays"] = 1 * data.duplicated("id", keep="last")
    due = data[(data.visit < 3) & ~data.dead]
    chances = (
        smf.logit("stays ~ y * a + C(visit)", due).fit(disp=0).predict(due).reindex(data.index)
    )
    data["w"] = 1 / chances.groupby(data.id).cumprod().groupby(data.id).shift(fill_value=1)
    expected = model(data, FORMULA, weights="w").fit(0)
    assert_allclose(
        model(data, FORMULA, dropout="y * a", death="dead").fit(0).params,
        expected.params,
        atol=1e-7,
    )
    by_hand = dropout_weights("y * a + C(visit)", "id", data, time="visit", death="dead")
    assert_allclose(by_hand, data.w, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::penalizedg.SparseModifierWarning")
@pytest.mark.parametrize("question", ["params", "subgroups", "lags"])
def test_the_errors_allow_for_estimating_the_weights(question):
    data = study(300, 4).eval("y = y + 2 * z**2")  # a wrong model, so that the propensity matters
    gone = np.random.default_rng(0).random(len(data)) < expit(0.6 * data.y * data.a - 2)
    data = data[~gone.groupby(data.id).shift(fill_value=False)]

    def table(data, **options):
        results = model(data, dropout="y * a", **options).fit(0)
        if question == "params":
            return results.summary_frame().rename(columns={"coef": "effect"})
        return (
            results.average_effect("g")
            if question == "subgroups"
            else results.delayed_effects(2).average_effect()
        )

    assert_errors_are_derivatives(data, table)


def test_the_default_removes_the_bias_of_leaving():
    data = losing(n_subjects=8000, rng=0).data
    biased = model(data, FORMULA, dropout=False).fit_adaptive().average_effect("visit").iloc[-1]
    results = model(data, FORMULA, cov_struct="exchangeable").fit_adaptive()
    found = results.average_effect("visit").iloc[-1]
    assert biased.upper < -0.25 and abs(found.effect) < 3 * found.std_err < 0.2
    subjects = results.average_effect(over="subjects").iloc[0]
    assert abs(subjects.effect) < 3 * subjects.std_err


@pytest.mark.parametrize("cause", ["nothing", "age and arm", "death"])
def test_leaving_that_does_no_harm_gives_no_warning(cause):
    for seed in range(4):
        assert model(losing(cause, rng=seed).data, FORMULA, death="dead").fit(0).nobs < 5200


def test_a_delayed_effect_across_skipped_visits():
    """A visit is missed more often after a treated one with a high outcome."""
    data, rng = study(6000, 4), np.random.default_rng(1)
    data["y"] += 1.5 * rng.normal(size=6000)[data.id] + data.groupby("id").a.shift(fill_value=0)
    pull, seen = (
        (data.a * data.y).to_numpy(copy=True).reshape(-1, 4),
        np.ones((6000, 4), dtype=bool),
    )
    for visit in range(1, 4):
        seen[:, visit] = rng.random(6000) > expit(0.4 * pull[:, visit - 1] - 1.8)
        pull[:, visit] = np.where(seen[:, visit], pull[:, visit], pull[:, visit - 1])
    data = data[seen.ravel()]
    unweighted = model(data, dropout=False).fit(0)
    assert unweighted.delayed_effects(1, max_gap=1).average_effect().upper[1] < 0.85
    table = model(data).fit(0).delayed_effects(1).average_effect()
    assert np.all(np.abs(table.effect - 1) < 3 * table.std_err) and table.std_err.max() < 0.07


def test_a_final_outcome_is_weighted_for_dropout_at_earlier_visits():
    data, rng = study(6000, 3), np.random.default_rng(1)
    first = data.groupby("id").z.transform("first")
    data["y"] = (data.y + 2 * data.a * first).where(data.visit == 2)
    data = data[(data.visit == 0) | (rng.random(6000)[data.id] < expit(1 + first))]
    results = model(data, dropout=True).fit(0)
    row = results.average_effect().iloc[0]
    assert (
        abs(row.effect - 1)
        < 3 * row.std_err
        < 0.25
        < model(data, dropout=False).fit(0).average_effect().effect.iloc[0] - 1
    )
    assert results.nobs == len(results.resid) == data.y.count()


def test_dask_imputation_and_a_file_have_the_same_weights():
    data, options = (
        with_deaths(losing(n_subjects=400, rng=1).data),
        {"dropout": True, "death": "dead"},
    )
    results = model(data, FORMULA, **options).fit_adaptive()
    lazy = model(dd.from_pandas(data, npartitions=2), FORMULA, **options).fit_adaptive()
    pooled = fit_imputed(FORMULA, "id", [data, data], time="visit", treatment="a", **options)
    for other in (lazy, pooled, pickle.loads(pickle.dumps(results))):
        assert_allclose(
            other.average_effect("visit").iloc[:, :2],
            results.average_effect("visit").iloc[:, :2],
            rtol=1e-5,
        )
        assert other.attrition_table().equals(results.attrition_table())


def test_each_resample_has_its_own_weights():
    """Weights that are estimated are steadier than the same ones taken as known."""
    data = losing(n_subjects=300, rng=2).data
    data["w"] = dropout_weights("y * a + C(visit)", "id", data, time="visit")
    fits = [
        model(data, "y ~ a", **each).fit(0) for each in ({"dropout": "y * a"}, {"weights": "w"})
    ]
    assert_allclose(fits[0].params, fits[1].params, atol=1e-6)
    again, fixed = (each.bootstrap(3, rng=0).params["a"] for each in fits)
    assert np.all(np.abs(again - fixed) > 1e-4)


def test_the_attrition_table_counts_everyone_at_every_visit():
    times = {0: [0, 2, 4, 6], 1: [0, 4, 6], 2: [0, 2], 3: [0], 4: [0, 2, 4, 6]}
    data = pd.DataFrame(
        [(k + 5 * copy, t) for copy in range(6) for k in times for t in times[k]],
        columns=["id", "visit"],
    )
    data["a"], data["y"] = 1 * (data.id < 10), np.random.default_rng(0).normal(size=len(data))
    data["dead"] = np.where((data.id % 5 == 2) & (data.visit == 2), "yes", None)
    table = model(data, "y ~ a", death="dead").fit(0).attrition_table()
    each = [[5, 0, 0, 0, 0], [3, 1, 1, 0, 0], [3, 0, 1, 1, 0], [3, 0, 1, 1, 0]]
    assert table.columns.tolist() == ["seen", "missed", "lost", "dead", "finished"]
    assert table.loc[0].index.tolist() == [0, 2, 4, 6]
    assert table.to_numpy().tolist() == np.kron([[4], [2]], each).tolist()


def test_a_subject_who_stands_in_for_many_is_warned_of():
    data = study(400, 2).assign(far=lambda d: d.id < 80)
    with pytest.warns(ExtremeWeightWarning, match="stands in for 20%"):
        model(data[~data.far | (data.visit == 0) | (data.id == 0)], dropout="far").fit(0)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"death": "ever"}, ValueError, "true before the last row"),
        ({"death": "visit"}, ValueError, "holds 2, 3"),
        ({"dropout": "gappy"}, ValueError, "dropout= is missing in"),
        ({"dropout": 1}, TypeError, "dropout must be True"),
        (
            {"dropout": True, "weighting": "gee", "cov_struct": "ar1"},
            ValueError,
            "biases the 'gee'",
        ),
    ],
)
def test_refusals(options, error, message):
    data = TRIAL.data.assign(ever=TRIAL.data.id == 0, gappy=TRIAL.data.age.mask(TRIAL.data.id == 3))
    with pytest.raises(error, match=message):
        model(data, FORMULA, **options).fit(0)


def test_dropout_that_nobody_can_stand_in_for_names_its_cause():
    data = study(300, 4)
    data = data[((data.g == 0) | (data.visit == 0)) & (data.visit < 2 + data.id % 3)]
    with pytest.raises(ValueError, match="through 'g'.*no one who stayed can stand in"):
        model(data, "y ~ a * x + g", dropout=True).fit_adaptive()


def test_the_latest_outcome_predicts_leaving_at_visits_without_one():
    data = study(6000, 3, effect=lambda d: 0 * d.x)
    data["y"] += 2 * np.random.default_rng(1).normal(size=6000)[data.id]
    stays = np.random.default_rng(2).random(6000)[data.id] > expit(
        data.groupby("id").y.transform("first") / 2 - 1
    )
    seen = data.assign(y=data.y.mask(data.visit == 1))[stays | (data.visit < 2)]
    row = model(seen, dropout=True).fit(0).compare_strategies({"as given": None}, 3).means.iloc[-1]
    assert abs(row["mean"]) < 3 * row.std_err < -seen.y[seen.visit == 2].mean() / 2
