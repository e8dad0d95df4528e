"""The fit adjusts for the past when that confounds, and only then."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import chi2
from sklearn.linear_model import LogisticRegression

from penalizedg import ExtrapolationWarning
from penalizedg._past.need import need_for_past

from ..study.common import assert_same_answers, grid, imputed, model, sample, until
from .common import FORMULA, adaptive, assert_covers, average, feedback, said

DATA = feedback(1500)
PAST = ["ylast", "ymean", "alast", "amean", "xlast"]


def by_hand(data):
    data = data.copy()
    for name in "yax":
        earlier = data.groupby("id")[name].shift()
        data[f"{name}last"] = earlier
        data[f"{name}mean"] = earlier.fillna(0).groupby(data.id).cumsum() / data.visit
    return data.dropna()


@pytest.mark.parametrize(
    "design", [{}, {"unrecorded": 3}, {"pull": 0, "habit": 1.5, "carry": 0.6}], ids=str
)
def test_the_default_is_right_where_the_formula_alone_is_not(design):
    data = feedback(3000, **design)
    assert_covers(average(data), 1, 0.02)
    assert average(data, history=False).lower > 1.05


def test_it_is_the_fit_with_those_columns_written_out():
    found = model(DATA).fit_adaptive(flexible=False, unpenalized=["x", "b"])
    expected = model(by_hand(DATA), f"{FORMULA} + {' + '.join(PAST)}").fit(
        0, cov_type="bias_reduced"
    )
    assert not found.added_terms
    assert_allclose(found.blip_params, expected.blip_params, rtol=1e-6)
    assert_allclose(found.bse["a:x"], expected.bse["a:x"], rtol=1e-6)
    names = ["last(y)", "mean_before(y)", "last(a)", "mean_before(a)", "last(x)"]
    assert_allclose(found.params[names], expected.params[PAST], rtol=1e-6)
    assert_allclose(found.fittedvalues, expected.fittedvalues, rtol=1e-6)
    shuffled = DATA.sample(frac=1, random_state=0)
    assert_allclose(found.predict(shuffled)[found.resid.index], found.fittedvalues, rtol=1e-6)


def test_the_statistic_is_sobels():
    data = feedback(400, pull=0)
    data["y"] += np.random.default_rng(0).normal(0, 3, len(data))  # or the p-value underflows
    rows, given = by_hand(data), "x + b + visit"
    past = " + ".join(PAST)
    on_a, on_y = (smf.ols(f"{v} {given} + {past}", rows).fit() for v in ("a ~", "y ~ a +"))
    left = np.column_stack([smf.ols(f"{v} ~ {given}", rows).fit().resid for v in PAST])
    d, g, plain = left @ on_a.params[PAST], left @ on_y.params[PAST], smf.ols(f"a ~ {given}", rows)
    share = on_a.ssr / plain.fit().ssr
    of_a = on_a.ssr / on_y.df_resid
    shift = abs(d @ g) / np.sqrt(of_a * g @ g + on_y.scale * d @ d / share)
    need = need_for_past(model(data)._stage, lambda need: True)
    assert shift < 2 and 0 < need.outcome_pvalue < 0.01
    assert_allclose([need.shift, need.left], [shift, share])
    assert_allclose(np.log(need.outcome_pvalue), chi2.logsf(g @ g / on_y.scale, 5))
    assert_allclose(need.treatment_pvalue, on_a.compare_f_test(plain.fit())[1], atol=0.005)


def test_the_summary_and_the_methods_say_so():
    results = adaptive(DATA)
    text = said(results.summary())
    assert "Average effect from the second visit" in text and "history=False" in text
    assert "1,500 for an unknown past" in text and results.nobs == 6000
    assert "also adjusted for the past, as last(y), mean_before(y)" in results.report().methods
    assert "1,500 subjects, from their second visit on" in results.report().as_html()
    assert results.sample_flow().rows["unknown past"] == 1500
    assert list(results.average_effect("visit").index) == [1, 2, 3, 4]


def test_the_first_visit_still_starts_a_course():
    found = adaptive(DATA).compare_strategies({"given": None, "never": 0}, 3)
    means = found.means["mean"]
    assert "right if treatment began with the records" in said(found.summary())
    assert_allclose(means["given"], DATA.groupby("visit").y.mean()[:3])
    assert abs(means["never"].iloc[-1]) < 0.1


def test_the_published_fit_adds_nothing_even_after_a_fit_that_did():
    results = pickle.loads(pickle.dumps(fitted := adaptive(DATA)))
    assert_allclose(results.model.fit(0).params, model(DATA).fit(0).params)
    assert_allclose(results.model.fit_adaptive().params, fitted.params)
    assert_allclose(results.sustained_effects(2), fitted.sustained_effects(2))


def test_the_published_fits_summary_says_when_the_past_confounds():
    for pull in (0, 0.6):
        text = said(model(feedback(500, pull=pull)).fit().summary())
        assert text.count("likely to be confounded. fit_adaptive() adjusts") == bool(pull)


def test_a_past_that_only_predicts_the_outcome_changes_nothing():
    same = [adaptive(feedback(300, seed, pull=0)).params.size == 6 for seed in range(20)]
    assert sum(same) >= 17


@pytest.mark.parametrize("kind", ["starting", "trial", "trends"])
def test_it_is_never_done_where_the_past_is_the_effect(kind):
    data, options = sample(kind, 0, 1000)
    assert_allclose(average(data, **options), average(data, history=False, **options))


def test_known_chances_need_no_past():
    data = feedback(500, pull=0, habit=1, carry=1)
    assert "last(a)" not in adaptive(data, propensity_scores=0.5).params


@pytest.mark.parametrize("sequences", [["ABA", "BAB"], ["ABBA", "BAAB"], ["ABB", "BAA"]], ids=str)
def test_a_crossover_keeps_its_comparison(sequences):
    data = grid(200, len(sequences[0]))[1]
    data["a"] = [1 * (sequences[k % 2][j] == "B") for k, j in zip(data.id, data.visit, strict=True)]
    data["y"] = data.a + data.noise + data.groupby("id").a.shift(fill_value=0)
    with pytest.raises(ValueError, match="settle the next one.*Leave history= out"):
        adaptive(data, history=True)
    assert_allclose(average(data), average(data, history=False))


@pytest.mark.parametrize("decides", [[4, 5, 6, 7], [0, 1, 2, 3], [0, 2, 4, 6]], ids=str)
def test_visits_without_a_choice_do_not_switch_it_off(decides):
    rng, data = grid(1500, 8)
    level, (a, y) = rng.normal(size=1500), np.zeros((2, 1500))
    for visit in range(8):
        if visit in decides:
            a = rng.binomial(1, expit(-y))
        elif 1 in np.diff(decides):
            a = 0 * a
        y = a + level + 0.6 * rng.normal(size=1500)
        data.loc[data.visit == visit, ["a", "y"]] = np.column_stack([a, y])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # those visits have no overlap
        assert_covers(average(data, "y ~ a + x"), 1, 0.04)


def test_with_an_exposure_the_past_has_the_rate():
    rng, data = grid(4000, 5)
    data = data.assign(t=np.exp(2 + 0.7 * rng.normal(size=len(data))), y=0.0)
    level, rate = 0.6 * rng.normal(size=4000), np.ones(4000)
    for visit in range(5):
        a, rows = rng.binomial(1, expit(np.log(rate))), data.visit == visit
        y = rng.poisson(data.t[rows] * np.exp(level - 0.3 * a))
        rate = (y + 0.5) / data.t[rows].to_numpy()
        data.loc[rows, ["a", "y"]] = np.column_stack([a, y])
    results = adaptive(data, "y ~ a + x", link="log", exposure="t")
    found = results.average_effect().iloc[0]
    assert abs(np.log(found.effect) + 0.3) < 3 * found.std_err < 0.04
    assert_allclose(results.predict(data)[results.resid.index], results.fittedvalues, rtol=1e-6)


def test_runs_of_visits_leave_out_the_first_if_the_fit_did():
    results = adaptive(feedback(3000, unrecorded=3))
    expected = results.average_effect().iloc[0]
    assert_allclose(results.sustained_effects(2).loc[1], expected)
    assert_allclose(results.delayed_effects(1).average_effect().loc[0], expected)
    assert_covers(results.sustained_effects(3).loc[3], 1, 0.06)
    with pytest.warns(ExtrapolationWarning, match="If it began earlier.*add_lags"):
        results.compare_strategies({"never": 0}, 2)


def test_insisting_adjusts_or_says_why_not():
    assert "last(y)" in adaptive(feedback(300, pull=0), history=True).params
    with pytest.raises(ValueError, match="assigned once.*Leave history= out"):
        adaptive(sample("trial", 0)[0], history=True)
    with pytest.raises(ValueError, match="parallel_trends.*Leave history= out"):
        adaptive(sample("trends", 0)[0], history=True, assume="parallel_trends")


def test_a_bend_in_a_lasting_covariate_is_not_taken_for_the_past():
    rng, data = grid(1000, 5)
    data["u"] = rng.normal(size=1000)[data.id]
    data["a"] = rng.binomial(1, 0.25 + 0.5 * (data.u.abs() > 0.7))
    data["y"] = data.a + 2 * (data.u.abs() > 0.7) + rng.normal(size=len(data))
    assert adaptive(data, "y ~ a + u").nobs == len(data)


def test_a_visit_after_a_gap_has_an_unknown_past_too():
    data = feedback(3000)
    data["x"] = data.x.mask(np.random.default_rng(1).random(len(data)) < 0.25)
    results = adaptive(data)
    assert results.nobs == (data.x.notna() & data.groupby("id").x.shift().notna()).sum()
    assert_covers(results.average_effect().iloc[0], 1, 0.025)


def leaving(data):
    return until(data, np.random.default_rng(0).random(len(data)) < 0.05 + 0.2 * (data.y > 1.5))


SETTINGS = {
    "clusters": lambda: adaptive(DATA, cluster=DATA.id // 15),
    "weights": lambda: adaptive(DATA, weights=1 + DATA.b),
    "dropout": lambda: adaptive(leaving(DATA)),
    "blank outcomes": lambda: adaptive(DATA.assign(y=DATA.y.mask(DATA.index % 17 == 3))),
    "exchangeable": lambda: adaptive(DATA, cov_struct="exchangeable"),
    "classifier": lambda: adaptive(DATA, propensity_model=LogisticRegression()),
    "given terms": lambda: adaptive(DATA, propensity="x"),
    "imputed": lambda: imputed(DATA.assign(x=DATA.x.mask(DATA.index % 7 == 3))),
    "dask": lambda: adaptive(dd.from_pandas(leaving(DATA), npartitions=3)),
}


@pytest.mark.parametrize("setting", SETTINGS)
def test_it_works_under_every_setting(setting):
    results = SETTINGS[setting]()
    assert "from the second visit" in said(results.summary())
    assert_covers(results.average_effect().iloc[0], 1, 0.04)
    assert_covers(results.sustained_effects(2).iloc[1], 1, 0.08)


def test_it_works_for_a_ratio_a_dose_and_arms():
    rng, visits, n = np.random.default_rng(0), [], 3000
    level, count, y = 0.6 * rng.normal(size=n), np.ones(n), np.zeros(n)
    for visit in range(4):
        a = rng.binomial(1, 0.25 + 0.5 * (count > 1))
        dose = 0.5 * y + rng.normal(size=n)
        arm = np.digitize(0.5 * y + rng.normal(size=n), [-0.5, 0.5])
        count = rng.poisson(np.exp(level + 0.4 * a))
        y = 0.3 * dose + 0.3 * arm + 2 * level + 0.6 * rng.normal(size=n)
        columns = {"a": a, "count": count, "dose": dose, "arm": arm, "y": y}
        visits.append(pd.DataFrame({"id": range(n), "visit": visit, **columns}))
    data = pd.concat(visits)
    ratio = average(data, "count ~ a", link="log")
    assert abs(np.log(ratio.effect) - 0.4) < 3 * ratio.std_err < 0.1
    assert_covers(average(data, "y ~ dose + arm", treatment="dose"), 0.3, 0.012)
    assert_covers(average(data, "y ~ C(arm) + dose", treatment="arm"), 0.3, 0.03)


def test_the_order_of_the_rows_and_the_labels_change_nothing():
    data = leaving(feedback(200, pull=1))
    other = data.assign(id=(data.id * 37 % 211).astype(str)).sample(frac=1, random_state=0)
    assert adaptive(data).nobs < len(data)
    assert_same_answers(lambda: adaptive(data), lambda: adaptive(other))
