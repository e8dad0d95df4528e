"""Average effects, delayed effects and dropout, against literal stacked estimators."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime

from penalizedg import (
    AttritionWarning,
    DelayedEffects,
    ExtrapolationWarning,
    dropout_weights,
    simulation,
    summary_table,
)

from .. import stacked
from ..helpers import model, panel

FORMULA = "y ~ a * (l1 + l2) + l3"
DATA = simulation.delayed(200, rng=0).data
DATA = DATA.assign(w=1 + DATA["x1"] / 2, old=(DATA["x2"] > 0).astype(int))


@pytest.mark.parametrize("over", ["all", "treated"])
def test_subgroups_match_the_stacked_estimator(over):
    F, a, y, w = stacked.with_ones(DATA, ["l1", "l2", "old", "l3"]), *DATA[["a", "y", "w"]].T.values
    H, P = F[:, :4], F[:, [0, 1, 2, 4]]
    members = np.array([DATA["old"] == k for k in (0, 1)]) * (a if over == "treated" else 1)

    def rows(theta):
        surplus, effect = a - expit(P @ theta[:4]), H @ theta[9:13]
        residual = y - F @ theta[4:9] - a * effect
        means = members * (effect - theta[13:, None])
        return (np.vstack([P.T * surplus, F.T * residual, H.T * surplus * residual, means]) * w).T

    theta, covariance = stacked.solve(rows, np.zeros(15), DATA["id"])
    # `old` is not in the formula, so the estimate has to add it.
    results = model(DATA, FORMULA, weights="w").fit(0)
    table = results.average_effect("old", over=over)
    assert_allclose(table["effect"], theta[13:])
    assert_allclose(table["std_err"], np.sqrt(np.diag(covariance)[13:]), rtol=1e-6)
    assert table["n_treated"].tolist() == DATA.groupby("old")["a"].sum().tolist()
    change, found = np.array([-1, 1]), results.average_effect("old", over=over, contrast=True)
    expected = [change @ theta[13:], np.sqrt(change @ covariance[13:, 13:] @ change)]
    assert_allclose(found.loc[1, ["effect", "std_err"]], expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::penalizedg.DroppedModifierWarning")
def test_the_selection_does_not_touch_the_average():
    written = model(panel(), cov_struct="exchangeable")
    every, none = written.fit(0), written.fit(50)
    assert not none.selected_modifiers
    for by in (None, "l1", ["l1", "visit"]):
        assert_frame_equal(none.average_effect(by), every.average_effect(by))
    lines = summary_table([none, every], post_selection=True).tables[0].data
    assert lines[1][0] == "Average effect" and lines[1][1] == lines[1][2]
    assert "a" not in [line[0] for line in lines]
    assert "\na " not in str(every.summary(post_selection=True))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "l2"}, "qcut"),
        ({"by": "a"}, "over='treated'"),
        ({"by": "nothing"}, "nothing"),
        ({"contrast": True}, "needs by"),
        ({"compare": (2, 0)}, "levels of 'a'"),
    ],
)
def test_a_subgroup_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        model(DATA, FORMULA).fit(0).average_effect(**options)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_delayed_effects_match_the_stacked_estimator(link):
    data = DATA.assign(y=np.exp(DATA["y"] / 4)) if link == "log" else DATA
    F, a, y, w = stacked.with_ones(data, ["l1", "l2", "l3"]), *data[["a", "y", "w"]].T.values
    H, visit = F[:, :3], data["visit"].to_numpy()

    def without(outcome, blip):
        return outcome * np.exp(-blip) if link == "log" else outcome - blip

    def rows(theta):
        surplus, lags = a - expit(F @ theta[:4]), theta[4:].reshape(3, 9)
        parts = [F.T * surplus * w]
        for lag, own in enumerate(lags):
            outcome, effect = np.roll(y, -lag), H @ own[4:7]
            for step in range(lag + 1):
                outcome = without(outcome, np.roll(a * (H @ lags[lag - step, 4:7]), -step))
            residual = outcome - (np.exp(F @ own[:4]) if link == "log" else F @ own[:4])
            mean = outcome * (np.exp(effect) - np.exp(own[7])) if link == "log" else effect - own[7]
            terms = np.vstack([F.T * residual, H.T * surplus * residual, mean, outcome - own[8]])
            parts.append(terms * np.roll(w, -lag) * (visit + lag <= 5))
        return np.vstack(parts).T

    theta, covariance = stacked.solve(rows, np.zeros(31), data["id"])
    delayed = model(data, FORMULA, weights="w", link=link).fit(0).delayed_effects(2)
    assert_allclose(delayed.blip_params.T, theta[4:].reshape(3, 9)[:, 4:7], atol=1e-7)
    for cumulative, sums in ((False, np.eye(3)), (True, np.tri(3))):

        def effects(theta, sums=sums):
            """A ratio is that of the total outcomes, with the treatment and without it."""
            each, untreated = theta[11::9], theta[12::9]
            return (
                np.log(sums @ (untreated * np.exp(each)) / (sums @ untreated))
                if link == "log"
                else sums @ each
            )

        table, slopes = (
            delayed.average_effect(cumulative),
            approx_fprime(theta, effects, centered=True),
        )
        found = np.log(table["effect"]) if link == "log" else table["effect"]
        assert_allclose(found, effects(theta), rtol=1e-6)
        assert_allclose(
            table["std_err"], np.sqrt(np.diag(slopes @ covariance @ slopes.T)), rtol=1e-5
        )


def test_each_lag_has_its_own_modifiers_and_survives_saving():
    results = simulation.delayed(1500, rng=0).model(cov_struct="exchangeable").fit_adaptive(0.01)
    delayed = results.delayed_effects(2)
    assert delayed.selected_modifiers == {0: ["l2"], 1: ["l1"], 2: []}
    table = delayed.average_effect()
    assert ((table["effect"] - [1, 0.6, 0.3]).abs() < 3 * table["std_err"]).all()
    assert_allclose(table.iloc[0], results.average_effect().iloc[0])
    delayed.save(file := io.BytesIO())
    loaded = DelayedEffects.load(io.BytesIO(file.getvalue()))
    assert loaded.summary().as_latex() == delayed.summary().as_latex()
    (bars,) = loaded.plot().axes[0].collections
    assert_allclose(np.array(bars.get_segments())[:, :, 1], table[["lower", "upper"]])
    plt.close("all")


def rows_used(data, lags=2, **options):
    delayed = model(data, FORMULA).fit(0).delayed_effects(lags, **options)
    return [int(line[1].replace(",", "")) for line in delayed.summary().tables[2].data[1:]]


def test_a_lag_never_skips_a_visit():
    assert rows_used(DATA) == [1200, 1000, 800]
    assert rows_used(DATA.assign(l3=DATA["l3"].mask(DATA["visit"] == 2))) == [1000, 600, 200]
    absent = DATA[DATA["visit"] != 2]
    assert rows_used(absent) == [1000, 800, 600]
    assert rows_used(absent, max_gap=1) == [1000, 600, 200]
    dated = absent.assign(visit=pd.Timestamp("2020") + pd.to_timedelta(absent["visit"], unit="W"))
    assert rows_used(dated, max_gap=pd.Timedelta(days=10)) == [1000, 600, 200]
    with pytest.raises(ValueError, match="ag 6"):
        rows_used(DATA, 6)


def test_subgroups_are_not_smoothed_in_silence():
    data = panel(1000, blip={}).assign(old=lambda d: 1 * (d["x2"] > 0))
    data["y"] += 2 * data["a"] * data["l1"] * data["old"]
    for formula in (FORMULA, "y ~ a * (l2 + l2:l1 + l2:old) + l1 + l3"):
        table = model(data, formula, treatment="a").fit(0).average_effect(["l1", "old"])
        assert ((table["effect"] - [1, 1, 1, 3]).abs() < 3 * table["std_err"]).all()
    with pytest.warns(ExtrapolationWarning, match=r"C\(l1\):C\(old\)"):
        model(data, f"{FORMULA} + a * old").fit(0).average_effect(["l1", "old"])


def test_a_small_subgroup_gets_a_wider_interval_than_the_normal_one():
    data = DATA.assign(few=1 * (DATA["id"] < 8))
    table = model(data, FORMULA).fit(0).average_effect("few")
    multiples = (table["upper"] - table["effect"]) / table["std_err"]
    # Eight subjects with equal influences would count as 3 * 8.
    assert multiples[0] < 2 and multiples[1] > stats.t.isf(0.025, 24)


def test_a_lag_takes_the_offset_of_its_outcome():
    found = model(DATA, FORMULA, offset="x3").fit(0).delayed_effects(1)
    expected = model(DATA.assign(y=DATA["y"] - DATA["x3"]), FORMULA).fit(0).delayed_effects(1)
    assert_frame_equal(found.average_effect(), expected.average_effect())


def test_attrition_by_treatment_is_warned_of_if_the_callers_weights_miss_it():
    data = simulation.delayed(1000, rng=0).data
    leaves = 1 * (np.random.default_rng(0).random(len(data)) < 0.02 + 0.25 * data["a"])
    data = data[leaves.groupby(data["id"]).cumsum() == leaves]
    with pytest.warns(AttritionWarning, match="At lag 1"):
        model(data, FORMULA, weights=1 + data["visit"]).fit(0).delayed_effects(1)
    weights = dropout_weights("a", "id", data, time="visit")
    model(data, FORMULA, weights=weights).fit(0).delayed_effects(1)


def test_the_ratio_for_a_dose_is_for_one_unit_more_than_each_row_received():
    data = simulation.dose(rng=0).data.assign(
        y=lambda d: np.exp(d["y"] / 3), a=lambda d: d["a"] - 2
    )
    results = model(data, FORMULA, treatment="a", link="log").fit(0)
    ratios = np.exp(stacked.with_ones(data, ["l1", "l2"]) @ results.blip_params)
    assert_allclose(results.average_effect()["effect"], np.average(ratios, weights=data["y"]))


def test_each_arm_counts_its_own_treated_rows():
    data = simulation.arms(rng=0).data
    table = model(data, FORMULA, treatment="a").fit(0).average_effect()
    assert table["n_treated"].tolist() == data["a"].value_counts()[["brief", "full"]].tolist()


def test_lag_0_is_not_taken_from_the_weighting_that_feedback_biases():
    data = simulation.delayed(3000, rng=0).data
    results = model(
        data, FORMULA + " + I(l3 ** 2)", cov_struct="exchangeable", weighting="gee"
    ).fit()
    biased, table = results.average_effect().iloc[0], results.delayed_effects(2).average_effect()
    assert biased["upper"] < 0.95
    assert ((table["effect"] - [1, 0.6, 0.3]).abs() < 3 * table["std_err"]).all()


def test_a_complete_panel_has_no_attrition_although_treatment_spreads():
    data = simulation.delayed(1000, rng=0).data
    data["a"] = np.random.default_rng(0).binomial(1, 0.1 + 0.15 * data["visit"])
    with pytest.warns(ExtrapolationWarning, match="confounding changes"):  # by the visit itself
        assert "later visit" not in str(model(data, FORMULA).fit(0).delayed_effects(2).summary())
    adjusted = model(data, FORMULA + " + C(visit)").fit(0).delayed_effects(2)
    assert "later visit" not in str(adjusted.summary())


def test_lags_over_visits_that_treatment_makes_unavailable():
    """Treatment raises the next outcome by 1, and half of the time blocks the next treatment."""
    rng, data = np.random.default_rng(0), simulation.delayed(1500, rng=0).data
    last = np.zeros(1500)
    for visit in range(6):
        chance = 0.5 * (1 - last * (data["y"][data["visit"] == visit] > 1))
        given = rng.binomial(1, chance)
        data.loc[data["visit"] == visit, ["p", "a", "y"]] = np.column_stack(
            [chance, given, last + rng.normal(size=1500)]
        )
        last = given
    dropped = model(data, FORMULA, propensity_scores=0.5, weights=1 * (data["p"] > 0)).fit(0)
    with pytest.raises(ValueError, match="propensity_scores of 0"):
        dropped.delayed_effects(1)
    kept = model(data, FORMULA, propensity_scores="p").fit_adaptive().delayed_effects(1)
    table = kept.average_effect()
    assert ((table["effect"] - [0, 1]).abs() < 3 * table["std_err"]).all()


def test_too_many_crossed_subgroups_are_refused():
    rng = np.random.default_rng(0)
    cells = [pd.Series(rng.integers(50, size=len(DATA)), name=name) for name in "uvw"]
    with pytest.raises(ValueError, match="1,1.. subgroups"):
        model(DATA, FORMULA).fit(0).average_effect(cells)
