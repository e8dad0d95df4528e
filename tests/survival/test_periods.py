"""Surv() in the formula: the periods that it makes, and the hazard ratio."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from penalizedg import ExtrapolationWarning, fit_imputed
from penalizedg._attendance.periods import Spells, cut, usual_width

from .common import FORMULA, assert_ratio, model, spells, transplants, trial

TRIAL, SPELLS = trial(600, slope=0.4), transplants(400)


def answers(built):
    results = built.fit(0)
    risks = results.compare_strategies().means[["mean", "std_err"]]
    return np.append(results.average_effect().iloc[0, :2], risks)


def test_periods_count_from_the_origin_and_rounding_opens_none():
    spell = Spells(
        np.arange(1), np.zeros(1, int), np.array([5.15]), np.array([5.4]), np.zeros(1, bool)
    )
    found = cut(spell, 0.1, 5.0)  # (5.4 - 5) / 0.1 is a little over 4
    assert found.number.tolist() == [1, 2, 3]
    assert_allclose(found.at_risk, [0.05, 0.1, 0.1])


def test_a_change_ends_its_row_and_the_rest_of_the_period_joins_the_next():
    start, stop = np.array([[0, 1.5, 3.2, 0.25], [1.5, 3.2, 4, 0.75]])
    changes = np.array([False, True, False, False])
    found = cut(Spells(np.arange(4), np.array([0, 0, 0, 1]), start, stop, changes), 1.0, 0.0)
    assert found.number.tolist() == [0, 1, 2, 3, 0] and found.repeats.tolist() == [0, 0, 1, 1, 3]
    assert found.ends.tolist() == [-1, 0, -1, 2, 3]
    assert_allclose(found.at_risk, [1, 0.5, 1.5, 1, 0.5])
    assert_allclose(found.elapsed, [0.5, 1.5, 2.25, 3.5, 0.625])


@pytest.mark.parametrize("seed", range(5))
def test_each_arm_keeps_its_events_and_its_time_at_risk(seed):
    data = transplants(200, seed).sample(frac=1, random_state=seed)
    (panel,) = spells(data, period=[0.3, 0.5, 1, 0.07, 2][seed])._stage.panels.parts
    found = [np.bincount(panel.treatment[0] > 0, v) for v in (panel.outcome, np.exp(panel.offset))]
    expected = data.eval("length = stop - start").groupby("a")[["status", "length"]].sum()
    assert_allclose(np.transpose(found), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("facts", "width"),
    [
        ((12, 500, False, np.inf), 0.5),
        ((12, 500, True, np.inf), 1),
        ((3300, 500, True, np.inf), 100),
        ((12, 20, False, np.inf), 2),
        ((1800, 75, False, 26), 10),
    ],
)
def test_the_default_period_is_round(facts, width):
    assert usual_width(*facts) == width


@pytest.mark.parametrize("method", ["fit", "fit_adaptive"])
def test_the_effect_is_coxs_hazard_ratio(method):
    data = trial(3000, slope=0.4)
    found = getattr(model(data, "Surv(time, status) ~ a + x"), method)().average_effect().iloc[0]
    cox = smf.phreg("time ~ a + x", data, status=data.status.to_numpy()).fit()
    assert_allclose(np.log(found.effect), cox.params[0], atol=0.01)
    assert_allclose(found.std_err, cox.bse[0], rtol=0.07)


@pytest.mark.parametrize("ratio", [1, 0.5])
def test_the_wait_is_not_credited_to_the_treatment(ratio):
    assert_ratio(
        spells(transplants(12_000, ratio=ratio)).fit(0).average_effect().iloc[0], ratio, 0.05
    )


def test_under_the_identity_link_the_effect_is_on_a_periods_hazard():
    found = model(trial(8000), link="identity", period=0.5).fit(0).average_effect().iloc[0]
    assert abs(found.effect - (np.exp(-0.05) - np.exp(-0.03))) < 3 * found.std_err < 0.005


DAY = pd.Timestamp("2020-01-01") + pd.to_timedelta(TRIAL.index, "D")
LAYOUTS = {
    "ids": lambda d: model(d.assign(id=d.index.astype(str)), groups="id"),
    "shuffled": lambda d: model(d.sample(frac=1, random_state=0)),
    "booleans": lambda d: model(d.assign(status=d.status == 1)),
    "a test": lambda d: model(d.eval("status = status + 1"), "Surv(time, status == 2) ~ a * x"),
    "labels": lambda d: model(
        d.assign(end=d.status.map({0: "alive", 1: "dead"})), "Surv(time, end == 'dead') ~ a * x"
    ),
    "other units": lambda d: model(d, "Surv(time * 100, status) ~ a * x"),
    "from 0": lambda d: model(d.assign(start=0), "Surv(start, time, status) ~ a * x"),
    "dates": lambda d: model(
        d.assign(entry=DAY, exit=DAY + pd.to_timedelta(d.time.to_numpy(), "D")),
        "Surv(entry, exit, status) ~ a * x",
    ),
    "durations": lambda d: model(d.assign(time=pd.to_timedelta(d.time, "D"))),
    "split in two": lambda d: model(
        pd.concat(
            [d.assign(start=0, time=d.time / 3, status=0), d.assign(start=d.time / 3)]
        ).reset_index(names="id"),
        "Surv(start, time, status) ~ a * x",
        groups="id",
    ),
    "taken names": lambda d: model(d.assign(period=1, elapsed=2, subject=3)),
    "arrays": lambda d: model(d, weights=np.ones(len(d)), subset=np.ones(len(d), bool)),
    "blank rows": lambda d: model(pd.concat([d, d[:3].assign(time=np.nan)], ignore_index=True)),
    "polars": lambda d: model(pl.from_pandas(d)),
    "dask": lambda d: model(dd.from_pandas(d, npartitions=2)),
    "saved": lambda d: pickle.loads(pickle.dumps(model(d))),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_layout_changes_nothing(layout):
    assert_allclose(answers(LAYOUTS[layout](TRIAL)), answers(model(TRIAL)), rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("time", ["start", "stop", None])
def test_spells_that_are_passed_as_visits_are_sent_to_surv(time):
    with pytest.raises(ValueError, match=r"Surv\(start, stop, status\)"):
        model(transplants(300), "status ~ a + x", groups="id", time=time)


@pytest.mark.filterwarnings("ignore::penalizedg.ExtrapolationWarning")
def test_spells_on_dask_are_gathered_by_subject():
    lazy = spells(dd.from_pandas(SPELLS, npartitions=2), period=1)
    assert_allclose(answers(lazy), answers(spells(SPELLS, period=1)), rtol=1e-5, atol=1e-8)


def test_a_weight_of_two_is_two_subjects():
    twice = pd.concat([TRIAL, TRIAL[TRIAL.x > 0]], ignore_index=True)
    found, expected = model(TRIAL, weights=1 + (TRIAL.x > 0)).fit(0), model(twice).fit(0)
    assert_allclose(found.params, expected.params, rtol=1e-6)
    means = [each.compare_strategies(until=8).means["mean"] for each in (found, expected)]
    assert_allclose(*means, atol=5e-4)


def test_clusters_arms_doses_and_imputations():
    data = trial(3000, slope=0.4)
    assert_ratio(model(data, cluster=data.index // 30).fit(0).average_effect().iloc[0], 0.6, 0.08)
    arms = model(data.assign(a=np.where(data.a, "drug", np.where(data.index % 4, "high", "low"))))
    assert arms.fit(0).compare_strategies(until=5).restricted_means.shape[0] == 3
    dose = model(data, "Surv(time, status) ~ x + a", treatment="x").fit(0)
    assert_ratio(dose.average_effect().iloc[0], np.exp(0.4), 0.04)
    with pytest.warns(ExtrapolationWarning, match="doses beyond"):
        risks = dose.compare_strategies({"given": None, "more": "x + 1"}, until=5).means
    truth = 1 - np.mean(np.exp(-0.5 * 0.6**data.a * np.exp(0.4 * (data.x + 1))))
    assert abs(risks["mean"].iloc[-1] - truth) < 3 * risks.std_err.iloc[-1] < 0.05
    gappy = TRIAL.assign(x=TRIAL.x.mask(TRIAL.index % 5 == 0))
    results = fit_imputed(FORMULA, data=gappy, n_imputations=3, rng=0)
    assert results.n_subjects == 600 and "fmi" in results.compare_strategies(until=5).means
    assert_ratio(results.average_effect().iloc[0], 0.6, 0.17)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: model(TRIAL.eval("status = status + 1")), "holds 1.*2.*as in status == 2"),
        (
            lambda: model(TRIAL.assign(time=TRIAL.time.mask(TRIAL.index == 7, -1))),
            "before.*such as 7",
        ),
        (lambda: spells(SPELLS.assign(start=0.0)), "start before the same subject's last spell"),
        (lambda: spells(SPELLS.assign(status=True)), "event before their subject's last spell"),
        (lambda: model(TRIAL, period=1e-5), "limits are 20,000,000 and 1,100"),
        (lambda: model(TRIAL, period=0), "period must be a positive number"),
        (lambda: model(TRIAL, "status ~ a", period=1), r"period= goes with Surv"),
        (lambda: model(TRIAL, "status ~ a", time="time"), r"write Surv\(time, status\)"),
        (lambda: model(TRIAL, time="time"), "leave time= out"),
        (lambda: model(TRIAL, "Surv(time) ~ a"), r"Write Surv\(time, status\)"),
        (lambda: model(TRIAL, f"{FORMULA} + time"), "'time' is part of the outcome"),
        (lambda: model(TRIAL.assign(time=DAY)), "a date needs another to count from"),
        (lambda: model(TRIAL).fit(0).treatment_rule(3), r"Use compare_strategies\(\)"),
    ],
)
def test_refusals_name_the_cause(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()
