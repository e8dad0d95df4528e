"""Strategies against a literal recursion, against Kaplan and Meier, and against the truth."""

import gc
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.optimize import fsolve
from statsmodels.duration.survfunc import CumIncidenceRight

from benchmarks.validation.courses import STRATEGIES, cohort, true_risks
from benchmarks.validation.decisions import starting
from penalizedg import (
    AttritionWarning,
    ExtrapolationWarning,
    InputWarning,
    StrategyComparison,
    fit_imputed,
)
from penalizedg._stage.stage import Stage

from ..decisions.common import model, study
from .common import assert_errors_are_derivatives

DATA = study(200, 4)
RESULTS = model(DATA).fit(0)
COHORT, FORMULA = cohort("competing", 1200, 0).data, "y ~ a * health + age + last"


def literal(data, decide, visits, total, log=False):
    """The mean of V at the first visit, with every subject's rows as a row of a matrix."""
    count = data.visit.max() + 1
    chance = sm.Logit(data.a, sm.add_constant(data[["x", "z"]])).fit(disp=0).predict()
    columns = (data.y, data.a, data.x, data.z, data.a - chance, decide(data))
    y, a, x, z, surprise, d = (np.reshape(each.to_numpy(), (-1, count)) for each in columns)
    modifiers = [x**0, x] + [d] * int(0 < d.mean() < 1 and not np.array_equal(d, a))
    means, value, size = [], y, len(modifiers) + 1
    for k in range(1, visits + 1):
        rows = np.s_[:, : count - k + 1]
        target = y if k == 1 else value[:, 1:] + total * y[rows]

        def moved(psi, change, rows=rows, target=target):
            blip = change * sum(p * h[rows] for p, h in zip(psi, modifiers, strict=True))
            return target * np.exp(blip) if log else target + blip

        def equations(theta, rows=rows):
            mean = sum(b * f[rows] for b, f in zip(theta, [z, *modifiers], strict=False))
            error = moved(theta[size:], -a[rows]) - (np.exp(mean) if log else mean)
            return [np.mean(error * v[rows]) for v in (z, *modifiers, *(surprise * modifiers))]

        value = moved(fsolve(equations, np.zeros(2 * size - 1), xtol=1e-12)[size:], (d - a)[rows])
        means.append(value[:, 0].mean())
    return means


@pytest.mark.parametrize("link", ["identity", "log"])
@pytest.mark.parametrize("total", [False, True])
def test_the_means_are_those_of_a_literal_recursion(link, total):
    data = DATA.assign(y=np.exp(DATA.y / 4) if link == "log" else DATA.y + 7)
    strategies = {"none": 0, "if high": "x > 0.2", "as given": None}
    found = model(data, link=link).fit(0).compare_strategies(strategies, 3, total=total)
    decisions = (lambda d: 0 * d.a, lambda d: 1 * (d.x > 0.2), lambda d: d.a)
    expected = np.array([literal(data, each, 3, total, link == "log") for each in decisions])
    assert_allclose(found.means["mean"], expected.ravel(), rtol=1e-6)
    against = expected[1:] / expected[0] if link == "log" else expected[1:] - expected[0]
    assert_allclose(found.effects.effect, against.ravel(), rtol=1e-5)
    wide = data.assign(kept=1 * (data.a == (data.x > 0.2))).pivot(index="id", columns="visit")
    assert (
        found.means.n_followed["if high"].tolist() == wide.kept.cumprod(axis=1).sum()[:3].tolist()
    )


@pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
@pytest.mark.parametrize(
    "case",
    ["ratio", "event", "dropout", "both", "starts", "every other visit", "total with deaths"],
)
def test_the_errors_are_from_the_derivatives_in_each_clusters_weight(case):
    skipping = DATA[(np.random.default_rng(0).random(len(DATA)) < 0.85) | (DATA.visit == 0)]
    data, formula, options = {
        "ratio": (DATA.assign(y=np.exp(DATA.y / 4)), "y ~ a * x + z", {"link": "log"}),
        "event": (
            COHORT.assign(x=COHORT.health),
            "y ~ a * x + last",
            {"death": "dead", "propensity_scores": 0.4},
        ),
        "dropout": (skipping, "y ~ a * x + z", {"dropout": "y * a"}),
        "both": (
            cohort("drop out", 1200, 0).data.eval("x = health"),
            "y ~ a * x",
            {"dropout": "x"},
        ),
        "starts": (starting(200, 0).data, "y ~ a * b + x", {}),
        "every other visit": (
            DATA.assign(y=DATA.y.where(DATA.visit % 2 == 1)),
            "y ~ a * x + z",
            {},
        ),
        "total with deaths": (
            COHORT.assign(x=COHORT.age, y=COHORT.health),
            "y ~ a * x",
            {"death": "dead"},
        ),
    }[case]

    def table(data, **more):
        results = model(data, formula, **{"dropout": False, **options}, **more).fit(0)
        return results.compare_strategies({"low": "x < 0.5"}, 4, total=True).means

    assert_errors_are_derivatives(data, table, "mean")


def test_as_given_is_the_kaplan_meier_estimate_with_greenwoods_error():
    ends = COHORT.groupby("id").last()
    curve = sm.SurvfuncRight(ends.visit, ends.y)
    results = model(COHORT, FORMULA, dropout=False).fit(0)
    found = results.compare_strategies({"as given": None}, 8).means
    assert_allclose(found["mean"], 1 - curve.surv_prob)
    assert_allclose(found.std_err, curve.surv_prob_se, rtol=1e-6)


def test_dropout_beside_the_close_of_the_study_gives_each_groups_kaplan_meier_estimate():
    """The old leave at every visit, and the study closes on anyone, but only from the third."""
    data = cohort("closes", 2000, 0).data.eval("old = 1 * (age > 0)").query("visit < 5")
    leaves = np.random.default_rng(0).random(len(data)) < 0.03 + 0.25 * data.old
    data = data[pd.Series(leaves).groupby(data.id).cumsum() == leaves]
    ends = data.groupby("id").last()
    risks = [
        len(g) * (1 - sm.SurvfuncRight(g.visit, g.y).surv_prob) for _, g in ends.groupby("old")
    ]
    found = model(data, FORMULA, dropout="old").fit(0).compare_strategies({"as given": None}, 5)
    assert_allclose(found.means["mean"], sum(risks) / len(ends), rtol=1e-6)


def test_a_competing_death_gives_the_cumulative_incidence():
    ends = COHORT.groupby("id").last()
    curve = CumIncidenceRight(ends.visit, ends.y + 2 * ends.dead)
    results = model(COHORT, FORMULA, death="dead").fit(0)
    found = results.compare_strategies({"as given": None}, 8)
    assert_allclose(found.means["mean"], curve.cinc[0])
    for text in (found.summary(), results.summary()):
        assert "ends follow-up" in (words := " ".join(str(text).split())) and "competing" in words


@pytest.mark.parametrize("ending", ["competing", "drop out"])
def test_the_risks_are_the_true_ones(ending):
    sample, truth = cohort(ending, 12_000, 1), true_risks(ending, 60_000)
    options = {"death": "dead"} if ending == "competing" else {"dropout": True}
    results = model(sample.data, sample.formula, **options).fit(0)
    table = results.compare_strategies(STRATEGIES, 6).means.xs(6, level="visits")
    assert np.all(np.abs(table["mean"] - truth) < 3 * table.std_err) and table.std_err.max() < 0.02


def test_sustained_and_cumulative_delayed_effects_compare_risks():
    results = model(COHORT[COHORT.visit < 3], FORMULA).fit(0)
    by_strategy = results.compare_strategies({"never": 0, "always": 1}, 3).effects
    # Only first visits have three left, so there the two average over the same rows.
    # The strategies are fitted on the log odds, and the others as differences.
    sustained = results.sustained_effects(3).loc[3]
    assert abs(sustained.effect - by_strategy.effect.iloc[-1]) < sustained.std_err
    results = model(COHORT[COHORT.visit < 2], FORMULA + " + a * visit").fit(0)
    once = results.compare_strategies({"never": 0, "first": "visit == 0"}, 2)
    delayed = results.delayed_effects(1)
    total = delayed.average_effect(True).loc[1]
    assert abs(total.effect - once.effects.effect.iloc[-1]) < total.std_err
    assert "among those who were alive" in " ".join(str(delayed.summary()).split())


@pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
def test_risks_stay_between_0_and_1_and_never_fall():
    for seed in range(3):
        results = model(cohort("closes", 90, seed).data, "y ~ a + health").fit(0)
        table = results.compare_strategies(STRATEGIES, 5).means
        assert table.lower.min() >= 0 and table["mean"].groupby("strategy").diff().min() >= 0


def test_a_visit_without_an_outcome_does_not_break_a_course():
    blank = DATA.assign(y=DATA.y.mask(DATA.visit == 1))
    for results in (fit := model(blank).fit(0), pickle.loads(pickle.dumps(fit))):
        assert results.nobs == 600 and "No outcome was planned" in str(results.summary())
        found = results.compare_strategies({"as given": None}, 4, total=True).means.loc["as given"]
        assert found.index.tolist() == [1, 3, 4]
        assert_allclose(found["mean"], blank.groupby("visit").y.mean().cumsum().dropna())
        assert (
            results.delayed_effects(1).average_effect().n_treated[1]
            == blank.query("visit in (1, 2)").a.sum()
        )
    with pytest.raises(ValueError, match="Visit 2 has no outcome"):
        results.compare_strategies({"none": 0}, 2)


def test_an_outcome_that_was_missed_is_not_counted_as_0():
    blank = DATA.assign(y=(DATA.y + 50).mask((DATA.visit == 1) & (DATA.id % 4 == 0)))
    found = model(blank).fit(0).compare_strategies({"as given": None}, 3, total=True).means
    complete = blank[(blank.id % 4 > 0) & (blank.visit < 3)]
    assert_allclose(found["mean"].iloc[-1], complete.groupby("id").y.sum().mean())


def test_a_strategy_may_read_a_continuous_column_that_the_formula_lacks():
    results = model(DATA.assign(level=np.exp(DATA.x))).fit(0)
    strategies = {"x": "x > 0", "level": "level > 1", "function": lambda now: now.level > 1}
    means = results.compare_strategies(strategies, 2).means["mean"].unstack(0)
    assert_allclose(means, means[["x"] * 3])


def test_doses_and_arms():
    data, rng = study(1500, 3), np.random.default_rng(1)
    data["a"] = 10 + 2 * data.x + 3 * rng.normal(size=len(data))
    data["y"] = data.y0 + 0.2 * data.a + 0.1 * data.groupby("id").a.shift(fill_value=0)
    results = model(data, "y ~ a + x + z").fit(0)
    effects = results.compare_strategies({"8": 8, "12": 12, "titrated": "12 + x"}, 2).effects
    assert np.all(np.abs(effects.effect - [0.8, 1.2, 0.8, 1.2]) < 3 * effects.std_err)
    shifted = model(data.assign(a=data.a + 100), "y ~ a + x + z").fit(0)
    for end, outward in ((data.a.min(), -1), (data.a.max(), 1)):
        shifted.compare_strategies({"rounded": 100 + end + outward / 2}, 1)
        with pytest.warns(ExtrapolationWarning, match="doses beyond"):
            shifted.compare_strategies({"far": 100 + end + 3 * outward}, 1)

    data["a"] = pd.cut(data.a, [-np.inf, 8, 12, np.inf], labels=["none", "low", "high"])
    data["y"] = data.y0 + data.a.cat.codes
    strategies = {"none": "none", "by group": lambda rows: np.where(rows.g, "high", "low")}
    effects = (
        model(data, "y ~ a + x + z").fit(0).compare_strategies(strategies, 2, total=True).effects
    )
    assert np.all(np.abs(effects.effect - [1.5, 3]) < 3 * effects.std_err)


def test_a_treatment_that_never_stops_is_started_once():
    data = starting(4000, 0).data
    found = (
        model(data, "y ~ a * (x + b)")
        .fit(0)
        .compare_strategies({"no": 0, "now": 1, "if": "b > 0"}, 3)
    )
    share = np.mean((data.b > 0) * (1 + 0.5 * data.b))
    truth = np.outer([1, share], np.sqrt([1, 2, 3])).ravel()
    assert np.all(np.abs(found.effects.effect - truth) < 3 * found.effects.std_err)
    assert found.effects.std_err.max() < 0.08


def test_a_first_visit_at_which_nobody_could_start_is_not_counted():
    data = starting(400, 0).data
    data = data[data.groupby("id").a.transform("first") == 0]
    with pytest.raises(ValueError, match="first at which the treatment could start"):
        model(data, "y ~ a + x").fit(0).compare_strategies({"no": 0}, data.visit.nunique())


def test_a_treatment_assigned_once_is_compared_by_its_arms():
    data = DATA.assign(a=DATA.g, y=DATA.y0 + DATA.g * DATA.visit)
    effects = model(data, "y ~ a").fit(0).compare_strategies({"no": 0, "yes": 1}, 4).effects
    assert_allclose(effects.effect, data.pivot_table("y", "visit", "a").diff(axis=1)[1])


def test_dask_imputation_and_a_file_give_the_same_answer(tmp_path):
    strategies = {"none": 0, "high": "x > 0 and g == 1", "low": lambda rows: rows.x < 0}
    data = DATA.assign(y=DATA.y.mask(DATA.visit == 1))
    expected = model(data).fit_adaptive().compare_strategies(strategies, 3, alpha=0.1)
    expected.save(tmp_path / "strategies.pkl")
    loaded = StrategyComparison.load(tmp_path / "strategies.pkl")
    assert str(loaded.summary()) == str(expected.summary())
    lazy = model(dd.from_pandas(data, npartitions=2)).fit_adaptive()
    pooled = fit_imputed("y ~ a * x + z", "id", [data, data], time="visit", treatment="a")
    for results in (lazy, pooled):
        found = results.compare_strategies(strategies, 3, alpha=0.1)
        assert_frame_equal(found.means[expected.means.columns], loaded.means)
    lines = loaded.plot().axes[0].lines
    assert_allclose(
        [line.get_ydata() for line in lines], loaded.means["mean"].to_numpy().reshape(3, 2)
    )


def test_a_strategy_that_nobody_followed_is_warned_of():
    with pytest.warns(ExtrapolationWarning, match="Nobody followed 'contrary' for 1 visit,"):
        RESULTS.compare_strategies({"contrary": lambda rows: 1 - DATA.a}, 2)


@pytest.mark.parametrize(
    ("strategy", "visits", "message"),
    [
        ("cd4 < 350", 2, "'cd4', which is not a column"),
        ("y > 0", 2, "this visit's outcome"),
        (lambda rows: rows.y > 0, 2, "this visit's outcome"),
        ("a == 1", 2, "this visit's treatment"),
        ("x >", 2, "neither a value"),
        ("x + 1", 2, "no valid treatment"),
        (2, 2, "its levels are 0, 1"),
        (lambda rows: None, 2, "no valid treatment"),
        (lambda rows: [0, 1], 2, "for each of the 800 rows"),
        (1, 5, "no subject has more than 4"),
    ],
)
def test_refusals(strategy, visits, message):
    with pytest.raises(ValueError, match=message):
        RESULTS.compare_strategies({"s": strategy}, visits)


def test_a_foreign_error_in_a_lag_reaches_the_caller(monkeypatch):
    def broken(*arguments):
        raise ValueError("operands could not be broadcast together")

    monkeypatch.setattr("penalizedg._questions.courses.recursion.repeat", broken)
    for ask in (
        RESULTS.delayed_effects,
        RESULTS.sustained_effects,
        lambda _: RESULTS.treatment_rule(),
    ):
        with pytest.raises(ValueError, match="^operands could not"):
            ask(2)


def test_progress_is_shown_on_request(capsys):
    RESULTS.compare_strategies({"none": 0}, 2)
    assert not capsys.readouterr().err
    RESULTS.compare_strategies({"none": 0}, 3, progress=True)
    assert "2 fits" in capsys.readouterr().err


def test_an_effect_that_drifts_is_not_pooled_over_the_visits():
    data = study(1500, 4, effect=lambda d: 1 - 0.5 * d.visit)
    found = model(data).fit(0).compare_strategies({"never": 0, "always": 1}, 4)
    assert np.all(np.abs(found.effects.effect - [1, 0.5, 0, -0.5]) < 3 * found.effects.std_err)
    assert found.effects.std_err.max() < 0.2 and "changes over the visits" in str(found.summary())


def test_a_drift_that_a_rule_or_a_lag_cannot_follow_is_warned_of():
    data = study(1500, 4, effect=lambda d: 2.5 - 0.5 * d.visit)
    results = model(data).fit(0)
    with pytest.warns(ExtrapolationWarning, match="Make the time a candidate"):
        value = results.treatment_rule(2).value.loc["rule"]
    assert abs(value.effect - 4.5) < 3 * value.std_err < 0.6
    with pytest.warns(ExtrapolationWarning, match="later lags may be biased"):
        results.delayed_effects(1)
    lag = model(data, "y ~ a * (x + visit) + z").fit(0).delayed_effects(1).average_effect().loc[1]
    assert abs(lag.effect) < 3 * lag.std_err


@pytest.mark.filterwarnings("ignore::penalizedg.PropensityScoreWarning")
def test_blank_rows_after_a_subject_has_gone_are_no_visits():
    data = cohort("competing", 400, 0).data.query("visit < 4")[
        ["id", "visit", "a", "y", "dead", "age"]
    ]
    data = data.assign(y=data.y.mask((data.visit == 1) & (data.id == data.id.mode()[0])))
    every = pd.MultiIndex.from_product([range(400), range(4)], names=["id", "visit"])
    padded = data.set_index(["id", "visit"]).reindex(every).reset_index()
    padded[["a", "age"]] = padded[["a", "age"]].ffill()
    short, long = (model(each, "y ~ a + age", death="dead").fit(0) for each in (data, padded))
    assert_frame_equal(short.attrition_table(), long.attrition_table())
    assert_frame_equal(*(each.compare_strategies({"all": 1}, 4).means for each in (short, long)))


def test_skipped_visits_do_not_inflate_a_risk():
    data = cohort("closes", 8000, 0).data.query("visit < 3")
    skips = (np.random.default_rng(0).random(len(data)) < 0.4) & (data.visit == 1) & (data.y == 0)
    results = model(data[~skips], FORMULA, dropout=False).fit(0)
    found = results.compare_strategies({"as given": None}, 3).means
    assert_allclose(found["mean"][:2], data.groupby("visit").y.sum().cumsum()[:2] / 8000)
    assert abs(found["mean"].iloc[2] - data.y.sum() / 8000) < 0.005


def test_means_warn_of_lost_first_visits():
    late = model(COHORT.assign(last=COHORT["last"].where(COHORT.visit > 0)), FORMULA).fit(0)
    with pytest.warns(InputWarning, match="fill_value"):
        late.compare_strategies({"as given": None}, 2)


def test_a_strategy_warns_if_the_callers_weights_miss_who_comes_back():
    data = study(600, 4)
    leaves = (data.a == 1) & (np.random.default_rng(0).random(len(data)) < 0.4)
    data = data[leaves.groupby(data.id).cumsum() - leaves == 0]
    results = model(data, weights=1 + data.visit).fit(0)
    with pytest.warns(AttritionWarning) as caught:
        results.compare_strategies({"never": 0}, 2)
    assert any("whether the later visit" in str(each.message) for each in caught)


def test_a_stage_that_cannot_be_fitted_is_named_by_its_lag():
    late = DATA.assign(a=DATA.a * (DATA.visit > 1))
    with pytest.raises(ValueError, match="^At lag 2: "):
        model(late).fit(0).compare_strategies({"never": 0}, 3)


def test_finished_stages_are_freed_without_a_garbage_collection():
    def n_stages():
        return sum(isinstance(each, Stage) for each in gc.get_objects())

    results = model(DATA).fit_adaptive()
    results.compare_strategies({"never": 0}, 2)
    gc.collect()
    gc.disable()
    try:
        before = n_stages()
        results.compare_strategies({"always": 1}, 3)
        assert n_stages() == before
    finally:
        gc.enable()
