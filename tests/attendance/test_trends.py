"""Parallel trends, against differences in differences and a literal G-estimation of the changes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import orth

from benchmarks.validation.trends import on_and_off, staggered
from penalizedg import InputWarning, SNMMPenalizedGResults, add_lags, fit_imputed, summary_table

from .. import helpers
from ..courses.common import assert_errors_are_derivatives

SWITCHING = on_and_off(n_subjects=150, rng=0).data
ROLLOUT = staggered(n_subjects=150, rng=0).data
START = ROLLOUT.visit.where(ROLLOUT.a == 1, 99).groupby(ROLLOUT.id).transform("min")


def model(data, formula="y ~ a * x + b", **options):
    return helpers.model(data, formula, **{"treatment": "a", "assume": "parallel_trends"} | options)


def wide(data, name):
    return data.pivot(index="id", columns="visit", values=name)


def back(data, name, lag=1):
    """By the visit's number, so that it is missing after a gap."""
    values = data.set_index(["id", "visit"])[name]
    return pd.Series(values.reindex(zip(data.id, data.visit - lag, strict=True)).array, data.index)


def g_estimate(outcome, a, adjusted, modifiers):
    """The blip's root of the two estimating equations, with a logistic propensity."""
    outcome, a, adjusted = (np.asarray(each, float) for each in (outcome, a, adjusted))
    adjusted = orth(adjusted)
    surprise = a - sm.GLM(a, adjusted, sm.families.Binomial()).fit(tol=1e-12).fittedvalues
    blip = np.column_stack([np.ones(len(a)), *modifiers])
    left, right = (np.hstack([adjusted, each[:, None] * blip]) for each in (surprise, a))
    return np.linalg.solve(left.T @ right, left.T @ outcome)[-blip.shape[1] :]


@pytest.mark.parametrize("method", ["fit", "fit_adaptive"])
def test_two_periods_give_the_plain_difference_in_differences(method):
    data = ROLLOUT[ROLLOUT.visit < 2].assign(y=lambda d: 50 + 7 * d.y, w=lambda d: 1 + d.id % 3)
    change, a, w = wide(data, "y").diff(axis=1)[1], wide(data, "a")[1], wide(data, "w")[1]
    means = [np.average(change[a == arm], weights=w[a == arm]) for arm in (0, 1)]
    results = getattr(model(data, "y ~ a", weights="w"), method)()
    assert_allclose(results.params["a"], means[1] - means[0])
    assert_allclose(results.average_effect(over="treated").effect, means[1] - means[0])
    with pytest.raises(ValueError, match="enough visits before"):
        results.placebo_test()


def test_one_cohort_gives_a_difference_in_differences_at_every_visit_and_before():
    data = ROLLOUT[(START == 3) | (START > 6) | (START == 1)]
    data = data.assign(
        a=data.a | (START[data.index] == 1)
    )  # those treated before entry are no comparison
    y, start = wide(data, "y"), START[data.index].groupby(data.id).first()
    gaps = y[start == 3].mean() - y[start > 6].mean()
    results = model(data, "y ~ a").fit_adaptive()
    assert_allclose(results.sustained_effects(4, over="treated").effect, gaps[3:] - gaps[2])
    placebo = results.placebo_test(5)
    assert_allclose(placebo.effects.effect, gaps.diff()[[2, 1]])
    assert placebo.effects.n_treated.to_dict() == dict.fromkeys([1, 2], (start == 3).sum())
    n_early, n_late = (start == 1).sum(), (start == 3).sum()
    rest = 5 * (len(y) - n_early) - 3 * n_late
    expected = [len(data), len(y), 6 * n_early + 3 * n_late, rest, len(y) - n_early]
    assert results.sample_flow().rows.tolist() == expected
    assert results.sample_flow().subjects.tolist() == [len(y), 0, n_early, 0, len(y) - n_early]


def test_an_event_study_takes_off_the_effects_of_later_starts():
    y, start, blips = wide(ROLLOUT, "y"), START.groupby(ROLLOUT.id).first(), []
    for lag in range(3):
        top = bottom = 0
        for j in range(1, 7 - lag):
            target = y[j + lag] - y[j - 1]
            for m in range(1, lag + 1):
                target -= (start == j + m) * blips[lag - m]
            a = start[start >= j] == j
            top += ((a - a.mean()) * target).sum()
            bottom += ((a - a.mean()) ** 2).sum()
        blips.append(top / bottom)
    results = model(ROLLOUT, "y ~ a").fit()
    assert_allclose(results.sustained_effects(3, over="treated").effect, blips)
    reversed_arms = model(ROLLOUT.assign(a=1 - ROLLOUT.a), "y ~ a").fit()
    assert_allclose(-reversed_arms.sustained_effects(3).effect, blips)
    assert_allclose(-reversed_arms.delayed_effects(2).average_effect().effect, blips)
    assert "a: 0 vs 1" in (text := str(reversed_arms.summary()))
    assert "C(a, Treatment(1))" in text


def test_an_event_study_ends_when_nobody_is_left_untreated():
    late = ROLLOUT.visit >= 5
    data = ROLLOUT.assign(a=ROLLOUT.a | late, y=ROLLOUT.y + 9 * late * (START >= 5))
    found, expected = (
        model(each).fit(0).sustained_effects(3, over="treated") for each in (data, data[~late])
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5)


@pytest.mark.parametrize("gaps", ["absent", "blank"])
def test_the_fit_is_a_literal_g_estimation_of_the_changes_within_runs(gaps):
    kept = np.random.default_rng(1).random(len(SWITCHING)) < 0.9
    whole = SWITCHING.assign(x=3 + 4 * SWITCHING.x, o=SWITCHING.visit * SWITCHING.b)
    data = whole[kept].assign(ax=lambda d: d.a * d.x, net=lambda d: d.y - d.o)
    known = pd.concat({k: back(data, "a", k).notna() for k in range(1, 6)}, axis=1).cummin(axis=1)
    columns = [pd.get_dummies(data.visit), data[["x", "b"]], back(data, "x"), known[[3, 4, 5]]]
    columns += [back(data, "a", k).where(known[k], 0) for k in known]
    columns += [back(data, "ax", k) for k in (1, 2)]
    rows, change = known[2], data.net - back(data, "net")
    adjusted = pd.concat(columns, axis=1)[rows]
    expected = g_estimate(change[rows], data.a[rows], adjusted, [data.x[rows]])
    given = data if gaps == "absent" else whole.assign(y=whole.y.where(kept))
    results = model(given, offset="o").fit(0)
    assert_allclose(results.params[["a", "a:x"]], expected, rtol=1e-5)
    assert results.nobs == rows.sum()
    untreated = (change - data.a * (expected[0] + expected[1] * data.x))[rows]
    slopes = np.linalg.lstsq(adjusted.to_numpy(float), untreated, rcond=None)[0]
    assert_allclose(results.params[["earlier(a, 1)", "earlier(a * x, 1)"]], slopes[[-7, -2]], 1e-4)


def test_a_panel_that_opens_untreated_keeps_its_first_changes():
    data = SWITCHING[SWITCHING.visit < 3].assign(a=lambda d: d.a * (d.visit > 0))
    rows = data.assign(dy=data.y - back(data, "y"), last=back(data, "a")).dropna()
    adjusted = np.column_stack([rows.visit == 1, rows.visit == 2, rows["last"]])
    results = model(data, "y ~ a").fit()
    assert results.nobs == 300
    assert_allclose(results.params["a"], g_estimate(rows.dy, rows.a, adjusted, []))


def test_very_many_periods_have_the_effects_that_indicators_give(monkeypatch):
    rng, (ids, visits) = np.random.default_rng(0), np.indices((60, 50))
    shock, x = rng.normal(size=50), rng.normal(size=ids.shape) + np.cos(visits)
    a = 1 * (rng.logistic(size=ids.shape) < shock + 0.5 * x)
    y = 3 * shock + x + a + 0.5 * np.roll(a, 1, axis=1) + rng.normal(size=ids.shape)
    columns = {"id": ids, "visit": visits, "x": x, "a": a, "y": y}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    by_means = model(data, "y ~ a + x").fit()
    monkeypatch.setattr("penalizedg._identification.trends.tuning.MOST_INDICATORS", 50)
    by_indicators = model(data, "y ~ a + x").fit()
    assert 2 * len(by_means.params) < len(by_indicators.params)
    assert "an effect for each time" in " ".join(str(by_means.summary()).split())
    found, expected = (each.sustained_effects(2) for each in (by_means, by_indicators))
    assert np.all(abs(found.effect - expected.effect) < 0.2 * expected.std_err)
    assert_allclose(found.std_err, expected.std_err, rtol=0.05)


def test_irregular_dates_adjust_for_the_gap_and_do_not_cross_a_long_one():
    rng = np.random.default_rng(2)
    steps = rng.uniform(20, 40, len(ROLLOUT)) + 200 * (is_long := rng.random(len(ROLLOUT)) < 0.03)
    data = ROLLOUT.assign(day=pd.Series(steps).groupby(ROLLOUT.id).cumsum() + 3 * ROLLOUT.id)
    results = model(data, time="day").fit(0)
    assert results.nobs <= ((back(data, "a") == 0) & ~is_long).sum() < results.nobs + 20
    assert not is_long[results.resid.index].any()
    drifting = model(data.assign(y=data.y + 0.1 * data.day), time="day").fit(0)
    assert_allclose(drifting.params["a"], results.params["a"])


def test_dates_that_few_share_get_no_effect_each():
    results = model(ROLLOUT.assign(visit=10 * ROLLOUT.visit + ROLLOUT.id % 97)).fit(0)
    assert results.nobs == (back(ROLLOUT, "a") == 0).sum()
    assert "calendar_time" in results.params


def test_unequal_waves_and_a_few_longer_subjects_cost_no_rows():
    weeks = ROLLOUT.assign(visit=np.array([0, 1, 2, 4, 8, 26, 52])[ROLLOUT.visit])
    assert_allclose(model(weeks).fit(0).params["a"], model(ROLLOUT).fit(0).params["a"])
    short = SWITCHING[(SWITCHING.visit < 2) | ((SWITCHING.id < 30) & (SWITCHING.visit < 3))]
    assert model(short).fit(0).nobs == 180


@pytest.mark.filterwarnings("ignore:There are only 8 clusters")
@pytest.mark.parametrize("case", ["switching", "rollout", "dose", "dropout"])
def test_the_errors_are_from_the_derivatives_in_each_clusters_weight(case):
    data = {
        "switching": SWITCHING,
        "rollout": ROLLOUT,
        "dose": SWITCHING.assign(a=SWITCHING.a + np.sin(SWITCHING.index**2)),
        "dropout": ROLLOUT[ROLLOUT.visit < 3 + ROLLOUT.id % 7],
    }[case]

    def table(data, **more):
        results = model(data, dropout="y" if case == "dropout" else None, **more).fit(0)
        if case == "dose":
            return results.delayed_effects(1).average_effect()
        return results.sustained_effects(2, over="treated")

    assert_errors_are_derivatives(data, table)


def test_a_summary_allows_for_subjects_who_left_before_their_first_change():
    data = ROLLOUT[(ROLLOUT.id >= 10) | (ROLLOUT.visit == 0)]
    results = model(data, dropout="y").fit_adaptive()
    assert results.n_subjects == 140 and "same for everyone" in str(results.summary())


def test_the_dead_do_not_keep_their_last_outcome():
    data = ROLLOUT[ROLLOUT.visit < 3 + ROLLOUT.id % 7]
    data = data.assign(dead=(data.visit == 2 + data.id % 7) & (data.visit < 6))
    found, expected = (model(data, death=d).fit(0).sustained_effects(3) for d in ("dead", None))
    pd.testing.assert_frame_equal(found, expected)
    assert "alive" in found.attrs["remarks"][0]


def test_dask_imputation_and_a_file_give_the_same_event_study(tmp_path):
    dask = pytest.importorskip("dask.dataframe")
    results = model(ROLLOUT).fit_adaptive()
    results.save(tmp_path / "fit")
    options = {"time": "visit", "treatment": "a", "assume": "parallel_trends"}
    others = [
        SNMMPenalizedGResults.load(tmp_path / "fit"),
        model(dask.from_pandas(ROLLOUT, 2)).fit_adaptive(),
        fit_imputed("y ~ a * x + b", "id", [ROLLOUT, ROLLOUT.copy()], **options),
    ]
    expected = results.sustained_effects(2, over="treated").effect
    for each in others:
        assert_allclose(each.sustained_effects(2, over="treated").effect, expected, rtol=1e-6)
        assert_allclose(each.placebo_test().statistic, results.placebo_test().statistic, rtol=1e-6)


LAGGED = add_lags(SWITCHING, "y", groups="id", time="visit", fill_value=0)
FIRST = SWITCHING.groupby("id").y.transform("first")
REFUSED = {
    "'y_lag1' is an earlier outcome": (LAGGED, {"formula": "y ~ a + y_lag1"}),
    "'old' is an earlier outcome": (LAGGED.eval("old = 2 * y_lag1"), {"formula": "y ~ a + old"}),
    "'base' is an earlier outcome": (SWITCHING.assign(base=FIRST + 9), {"formula": "y ~ a + base"}),
    "link='log'": (SWITCHING.assign(y=np.exp(SWITCHING.y)), {"link": "log"}),
    "needs time=": (SWITCHING, {"time": None}),
    "only one visit": (SWITCHING[SWITCHING.visit == 0], {}),
    "never changes": (SWITCHING.assign(a=SWITCHING.id % 2), {}),
    "all start together": (SWITCHING.assign(a=1 * (SWITCHING.visit > 3)), {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_differenced_is_refused(message):
    data, options = REFUSED[message]
    with pytest.raises(ValueError, match=message):
        model(data, **options).fit()


def test_a_treatment_that_seldom_stops_gets_a_warning():
    stops = (ROLLOUT.visit == 6) & (START == 1) & (ROLLOUT.id < 40)
    with pytest.warns() as caught:
        model(ROLLOUT.assign(a=ROLLOUT.a * ~stops)).fit(0)
    (found,) = (each for each in caught if each.category is InputWarning)
    assert f"seldom stops or switches ({stops.sum()} of" in str(found.message)


def test_questions_about_levels_are_refused():
    results = model(SWITCHING).fit(0)
    for ask in (
        results.average_outcome,
        lambda: results.predict(SWITCHING),
        lambda: results.compare_strategies({"never": 0}, 2),
        lambda: results.treatment_rule(2),
    ):
        with pytest.raises(ValueError, match="changes"):
            ask()


def test_the_words_say_what_was_assumed_and_added():
    results = model(SWITCHING).fit_adaptive()
    summary = " ".join(str(results.summary(labels={"x": "income", "a": "aid"})).split())
    assert "Average effect among the treated" in summary and "(parallel trends)" in summary
    assert (
        "an effect for each time; the previous visit's income; aid at the last 5 visits, times "
        "each candidate at the last 2 visits."
    ) in summary
    effect = results.average_effect(over="treated").effect.item()
    (line,) = (line for line in str(summary_table(results)).splitlines() if "Average" in line)
    assert f"among the treated {effect:.3f}" in " ".join(line.split())
    report = results.report()
    assert "parallel trends" in report.methods and "earlier(" not in report.methods
    assert "confounder" not in report.as_html() and "Event study" not in report.as_html()


def test_the_placebo_for_a_switching_treatment_adjusts_for_both_visits_histories():
    data = SWITCHING[SWITCHING.visit < 5].assign(change=lambda d: d.y - back(d, "y"))
    rows, periods = data.visit > 2, pd.get_dummies(data.visit)
    adjusted = pd.concat([periods, *(back(data, "a", k).fillna(0) for k in range(1, 5))], axis=1)
    expected = g_estimate(back(data, "change")[rows], data.a[rows], adjusted[rows], [])
    found = model(data, "y ~ a").fit().placebo_test(1)
    assert_allclose(found.effects.effect, expected, rtol=1e-5)
    assert_allclose(found.statistic, (found.effects.effect / found.effects.std_err) ** 2)
    assert_allclose(found.pvalue, found.effects.pvalue)


def ordinary(data, **options):
    data = add_lags(data, ["a", "y"], groups="id", time="visit").dropna()
    return data, helpers.model(data, "y ~ a + x + a_lag1 + y_lag1", treatment="a", **options).fit()


def test_the_ordinary_placebo_is_a_g_estimate_on_the_mean_of_older_residuals():
    data, results = ordinary(SWITCHING.assign(y=20 + 5 * SWITCHING.y))
    adjusted = sm.add_constant(data[["x", "a_lag1", "y_lag1"]])
    surprise = data.a - sm.Logit(data.a, adjusted).fit(disp=0).predict()
    left, right = (adjusted.drop(columns="y_lag1").assign(a=a) for a in (surprise, data.a))
    residuals = data.y - right @ np.linalg.solve(left.T @ right, left.T @ data.y)
    expected = []
    for lag in (2, 3):
        older = residuals.groupby(data.id).transform(lambda r, k=lag: r.expanding().mean().shift(k))
        rows = older.notna()
        expected += [*g_estimate(older[rows], data.a[rows], adjusted[rows], [])]
    assert_allclose(results.placebo_test(3).effects.effect, expected, rtol=1e-5)


def test_only_a_strong_rejection_reaches_the_summary_and_it_outlives_the_rows():
    confounded = ordinary(on_and_off(2.0, n_subjects=600, rng=1).data)[1]
    assert not confounded._fitted.answers.placebo_was_tried
    confounded.remove_data()
    text = " ".join(str(confounded.summary()).split())
    assert all(each in text for each in ("Older history", "add_lags", "'parallel_trends'"))
    assert "found one (p &lt; 0.001)" in confounded.report().as_html()
    sound = ordinary(on_and_off(0.0, 0.5, n_subjects=600, rng=1).data)[1]
    assert "Placebo" not in str(sound.summary())
    drifting = model(staggered(drift=1.0, rng=1).data).fit(0)
    assert "trends may not be parallel" in " ".join(str(drifting.summary()).split())


@pytest.mark.parametrize("assume", ["no_confounding", "parallel_trends"])
def test_the_unasked_test_of_many_rows_takes_a_sample_of_the_subjects(assume, monkeypatch):
    for module in ("_questions.analysis", "_output.placebo"):
        monkeypatch.setattr(f"penalizedg.{module}.ROUTINE_ROWS", 500)
    data = SWITCHING[SWITCHING.visit < 5 + SWITCHING.id % 4].eval("site = id // 3")
    results = model(data, assume=assume, cluster="site", dropout=True).fit(0)
    results.summary()
    sampled = results._fitted.answers.placebo.effects.n_subjects[0]
    assert stats.binomtest(sampled, 150, 500 / results.nobs).pvalue > 0.001
    assert results.placebo_test().effects.n_subjects.iloc[0] == 150


def test_a_randomised_treatment_gets_no_placebo_test_unasked():
    data = SWITCHING.assign(a=np.random.default_rng(0).integers(2, size=len(SWITCHING)))
    results = ordinary(data, propensity_scores=0.5)[1]
    results.remove_data()
    assert "placebo" not in results.report().as_html()


@pytest.mark.parametrize("lags", ["", " + a_lag1 + y_lag1"])
def test_adjusting_for_the_past_does_not_hide_a_trait_from_the_placebo(lags):
    data = add_lags(on_and_off(n_subjects=1000, rng=0).data, ["a", "y"], groups="id", time="visit")
    results = model(data, "y ~ a * (x + b)" + lags, assume="no_confounding").fit_adaptive()
    assert "mean_before(y)" in str(results.summary())
    assert results.placebo_test().pvalue < 0.001
