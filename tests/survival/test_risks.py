"""Risks under strategies: against the classical curves, true values, and derivatives."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.duration.survfunc import CumIncidenceRight

from benchmarks.validation.events import follow
from penalizedg import ExtrapolationWarning, InputWarning

from ..courses.common import assert_errors_are_derivatives
from ..study import common as studies
from .common import model, spells, transplants, trial

ARMS = "Surv(time, status) ~ a"
WHOLE = trial(1000).eval("time = time // 1 + (time % 1 > 0)")  # all at the ends of periods


def said(value):
    return " ".join(str(value).split())


def test_without_covariates_each_arm_has_its_kaplan_meier_curve():
    found = model(WHOLE, ARMS).fit(0).compare_strategies()
    for arm, rows in WHOLE.groupby("a"):
        curve, means = sm.SurvfuncRight(rows.time, rows.status), found.means.loc[arm]
        assert_allclose(means["mean"], 1 - curve.surv_prob)
        assert_allclose(means.std_err, curve.surv_prob_se, rtol=1e-4)
        assert_allclose(means[["time", "n_subjects"]], np.c_[curve.surv_times, curve.n_risk])
        area = np.append(1, curve.surv_prob) @ np.r_[0.5, np.ones(9), 0.5]
        assert_allclose(found.restricted_means["mean"][arm], area)
    gain = found.restricted_means
    assert_allclose(gain.effect[1], gain["mean"].diff()[1])
    assert_allclose(gain.effect_std_err[1], np.hypot(*gain.std_err), rtol=1e-4)


def test_a_competing_event_gives_aalen_and_johansens():
    data = WHOLE.assign(kind=WHOLE.status * (1 + (WHOLE.x > 0.5)))
    results = model(data, "Surv(time, kind == 1) ~ a", death=data.kind == 2).fit(0)
    for arm, rows in data.groupby("a"):
        expected = CumIncidenceRight(rows.time, rows.kind)
        assert_allclose(results.compare_strategies().means["mean"][arm], expected.cinc[0])


def test_late_entry_gives_the_left_truncated_curve():
    data = WHOLE.assign(start=WHOLE.index % 7 // 2 * 1.0).query("start < time")
    found = model(data, "Surv(start, time, status) ~ a").fit(0).compare_strategies().means
    for arm, rows in data.groupby("a"):
        at_risk = [np.sum((rows.start < t) & (rows.time >= t)) for t in range(1, 11)]
        hazards = rows.groupby("time").status.sum() / at_risk
        assert_allclose(found["mean"][arm], 1 - np.cumprod(1 - hazards))


def test_part_of_a_period_counts_as_that_part():
    found = model(trial(40_000), ARMS, period=2).fit(0).compare_strategies().means
    truth = 1 - np.exp(-0.1 * 0.6 ** found.index.get_level_values(0).astype(int) * found.time)
    assert np.all(np.abs(found["mean"] - truth) < 3 * found.std_err) and found.std_err.max() < 0.006


def test_confounding_and_censoring_by_a_covariate_are_allowed_for():
    rng, x = np.random.default_rng(0), np.random.default_rng(1).normal(size=8000)
    a = rng.binomial(1, expit(x))
    death, end = rng.exponential(10 / 0.6**a / np.exp(0.7 * x)), rng.exponential(10 / np.exp(x))
    data = pd.DataFrame({"a": a, "x": x, "time": np.min([death, end, 6 + 0 * x], axis=0)})
    results = model(data.assign(status=death == data.time), period=0.5).fit_adaptive()
    found = results.compare_strategies().means.xs(12, level="visits")
    truth = [1 - np.exp(-0.6 * ratio * np.exp(0.7 * x)).mean() for ratio in (1, 0.6)]
    assert np.all(np.abs(found["mean"] - truth) < 3 * found.std_err) and found.std_err.max() < 0.015


def test_a_start_that_never_stops():
    with pytest.warns(ExtrapolationWarning, match="Nobody followed 1"):
        found = spells(transplants(5000)).fit(0).compare_strategies(until=4).means
    last = found[found.time == 4]
    assert np.all(np.abs(last["mean"] - (1 - np.exp([-0.8, -0.4]))) < 3 * last.std_err)
    assert last.std_err.max() < 0.025


def curved(n_subjects, seed, rule=None):
    """The hazard is least at x = 0, and treatment lowers x."""
    rng, visits = np.random.default_rng(seed), []
    x, a, alive = rng.normal(size=n_subjects), np.zeros(n_subjects), np.ones(n_subjects, bool)
    for visit in range(5):
        x = 0.7 * x - 0.4 * a + 0.6 * rng.normal(size=n_subjects) if visit else x
        a = rng.binomial(1, expit(x + 2 * a - 1)) if rule is None else rule(x)
        y = rng.binomial(1, expit(-3.3 + 0.5 * x**2 + 0.3 * x - 0.5 * a))
        visits.append(pd.DataFrame({"visit": visit, "x": x, "a": a, "y": y})[alive])
        alive &= y == 0
    return pd.concat(visits).reset_index(names="id")


@pytest.mark.parametrize("link", ["identity", "log"])
def test_a_hazard_that_is_curved_in_a_confounder(link):
    rules = {0: lambda x: 0 * x, 1: lambda x: 0 * x + 1, "x > 0": lambda x: 1 * (x > 0)}
    results = studies.model(curved(15_000, 0), "y ~ a + x", link=link).fit(0)
    found = results.compare_strategies({k: k for k in rules}).means.xs(5, level="visits")
    truth = [curved(200_000, 1, rule).y.sum() / 200_000 for rule in rules.values()]
    assert np.all(np.abs(found["mean"] - truth) < 3 * found.std_err) and found.std_err.max() < 0.01


@pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
def test_the_errors_of_kept_arms_allow_for_the_propensity():
    data = trial(1200, slope=0.4).reset_index(names="id")
    data["a"] = np.random.default_rng(1).binomial(1, expit(data.x))

    def table(data, **options):
        results = model(data, groups="id", period=2.5, **options).fit(0)
        return results.compare_strategies().means

    assert_errors_are_derivatives(data, table, "mean")


@pytest.mark.filterwarnings("ignore::penalizedg.FewEventsWarning")
@pytest.mark.parametrize("seed", range(8))
def test_small_trials_have_rising_risks_between_0_and_1(seed):
    found = model(trial(80, seed)).fit_adaptive().compare_strategies().means
    assert np.all((found.lower >= 0) & (found.lower <= found["mean"]) & (found.upper <= 1))
    assert (found["mean"].groupby("strategy").diff().dropna() >= 0).all()


def test_scale_until_and_by():
    results = model(data := trial(1500).assign(old=lambda d: d.x > 0), ARMS).fit(0)
    ratio, difference = (results.compare_strategies(until=5, scale=s) for s in (None, "difference"))
    never, always = (ratio.means["mean"][arm] for arm in (0, 1))
    assert_allclose(ratio.effects.effect, always / never)
    assert_allclose(difference.effects.effect, always - never)
    assert ratio.effects.time.iloc[-1] == 5 and ratio.means.columns[-1] == "time"
    found = pickle.loads(pickle.dumps(results.compare_strategies(until=5, by="old")))
    alone = model(data[data.old], ARMS).fit(0).compare_strategies(until=5)
    assert found.means.index.names == ["old", "strategy", "visits"]
    for table in ("means", "effects", "restricted_means"):
        assert_allclose(getattr(found, table).loc[True], getattr(alone, table), rtol=1e-5)
    assert "old = True, a = 1, by 5" in said(found.summary()) and found.plot().axes
    with pytest.raises(ValueError, match="until is 11, but follow-up ends at 10"):
        results.compare_strategies(until=11)


def test_the_same_arguments_serve_any_outcome():
    data = studies.grid(600, 4)[1].eval("visit = 3 * visit")
    results = studies.model(data).fit(0)
    found = results.compare_strategies()
    assert found.means.equals(results.compare_strategies({0: 0, 1: 1}, 4).means)
    assert results.compare_strategies(until=7).means.time.tolist() == [0, 3, 6] * 2
    alone = studies.model(data[data.b == 1], "y ~ a * x").fit(0).compare_strategies().means
    assert_allclose(results.compare_strategies(by="b").means.loc[1], alone, rtol=1e-3)
    assert "Mean y under each strategy" in results.report(strategies=found).as_html()
    with pytest.raises(ValueError, match="changes within subjects"):
        results.compare_strategies(by=data.x > 0)
    with pytest.raises(ValueError, match="no such risks"):
        _ = found.restricted_means


def test_a_shifted_dose_adds_its_effect_at_each_visit():
    rng, data = studies.grid(2000, 3)
    data["a"] = data.x + rng.normal(size=len(data))
    data["y"] = data.x + data.a + 0.5 * data.groupby("id").a.shift(fill_value=0) + data.noise
    results = studies.model(data, "y ~ a + x").fit(0)
    found = results.compare_strategies({"given": None, "more": "a + 0.2"}).effects
    assert np.all(np.abs(found.effect - [0.2, 0.3, 0.3]) < 3 * found.std_err)
    assert found.std_err.max() < 0.02


@pytest.mark.parametrize("link", ["identity", "log"])
def test_expected_counts_of_a_recurrent_event(link):
    rng, data = studies.grid(3000, 4)
    data["y"] = rng.poisson(0.3 * 0.5**data.a * (1 + data.b))
    found = studies.model(data, link=link).fit(0).compare_strategies(total=True).means
    truth = 0.45 * np.outer([1, 0.5], range(1, 5)).ravel()
    assert np.all(np.abs(found["mean"] - truth) < 3 * found.std_err)


def test_the_report_reads_as_a_survival_paper():
    page = said(model(WHOLE).fit_adaptive().report(labels={"time": "<months>"}).as_html())
    rows = WHOLE[WHOLE.a == 1]
    for words in (
        "multiplied the hazard of status by",
        "By &lt;months&gt; 10, the risk would have been",
        "Events and time at risk",
        f">{rows.status.sum()}<",
        f">{rows.time.sum():,.0f}<",
        "Restricted mean",
        "Risks over time",
    ):
        assert words in page
    assert "Finished" not in page and "<months>" not in page
    assert model(WHOLE).fit(0).baseline_table().loc["Rows", "Overall"] == "1,000"


@pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
def test_the_errors_allow_for_a_competing_event():
    data = trial(2400, slope=0.4).reset_index(names="id")
    data["other"] = (data.status == 1) & (np.random.default_rng(1).random(len(data)) < 0.4)
    data["status"] *= ~data.other

    def table(data, **options):
        results = model(data, groups="id", period=2.5, death="other", **options).fit(0)
        return results.compare_strategies().means

    assert_errors_are_derivatives(data, table, "mean")


@pytest.mark.filterwarnings(
    "ignore::penalizedg.OverlapWarning", "ignore::penalizedg.ExtrapolationWarning"
)
def test_risks_count_from_the_first_visit_although_most_starts_are_then():
    sample = follow("only the ill start", 0, times=4)
    results = model(sample.data, sample.formula, groups="id", time="visit").fit_adaptive()
    with pytest.warns(InputWarning, match="the risks count from then"):
        means = results.compare_strategies(visits=5).means.xs(5, level="visits")
    truths = [follow("only the ill start", 1, a, times=100).data.y.sum() / 1e5 for a in (0, 1)]
    assert np.all(abs(means["mean"] - truths) < 3 * means.std_err.clip(upper=0.03))


def _relapses(n_subjects, seed, always=None, leaves=False):
    """A symptom that comes and goes. Treatment eases it, and also the illness behind it."""
    rng, visits = np.random.default_rng(seed), []
    (illness, trait), there = rng.normal(size=(2, n_subjects)), np.ones(n_subjects, bool)
    for visit in range(4):
        a = 1 * (rng.random(n_subjects) < expit(illness)) if always is None else always
        y = 1 * (rng.random(n_subjects) < expit(1.5 * illness + 1.5 * trait - a - 2))
        now = pd.DataFrame({"id": range(n_subjects), "visit": visit, "x": illness, "a": a, "y": y})
        visits.append(now[there])
        illness = 0.7 * illness - 0.6 * a + 0.7 * rng.normal(size=n_subjects)
        there = there & (rng.random(n_subjects) > leaves * (0.03 + 0.4 * y))
    return pd.concat(visits, ignore_index=True)


@pytest.mark.parametrize("leaves", [False, True])
def test_an_outcome_that_comes_and_goes_has_the_same_scale_under_either_link(leaves):
    data, options = _relapses(6000, 0, leaves=leaves), {"groups": "id", "time": "visit"}
    found = [
        model(data, "y ~ a + x", link=link, **options).fit_adaptive().compare_strategies().means
        for link in ("identity", "log")
    ]
    truths = [_relapses(200_000, 1, a).groupby("visit").y.mean() for a in (0, 1)]
    for means in found:
        assert np.all(abs(means["mean"] - np.concatenate(truths)) < 3 * means.std_err)
        assert np.all((means.lower > 0) & (means.std_err < 0.025))
    assert_allclose(found[0]["mean"], found[1]["mean"], atol=0.003)


def test_a_final_outcome_of_0_and_1_has_a_risk_at_its_own_visit_only():
    data = _relapses(6000, 2)
    data["y"] = data.y.where(data.visit == 3)
    means = model(data, "y ~ a + x", groups="id", time="visit").fit().compare_strategies().means
    truths = [_relapses(200_000, 1, a).query("visit == 3").y.mean() for a in (0, 1)]
    assert means.index.get_level_values("visits").tolist() == [4, 4]
    assert np.all(abs(means["mean"] - truths) < 3 * means.std_err.clip(upper=0.02))
