import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from penalizedg import ExtremeWeightWarning, InputWarning, add_lags, dropout_weights

from ..helpers import model, panel


def leaving(data, strength=1.0):
    """Subjects with l1, or with a low outcome, leave more often."""
    chance = expit(2 + strength * (0.2 * data["y"] - 1.0 * data["l1"]))
    leaves = pd.Series(np.random.default_rng(0).random(len(data)) > chance, data.index)
    return data[leaves.groupby(data["id"]).cumsum() - leaves == 0]


DATA = leaving(panel(300, 5))


def weights(data=DATA, formula="y + l1", **options):
    return dropout_weights(formula, "id", data, time="visit", **options)


def literal(data, last_visit=4):
    due = data.assign(stays=data.duplicated("id", keep="last") * 1).query(f"visit < {last_visit}")
    chances = sm.Logit.from_formula("stays ~ y + l1", due).fit(disp=0).predict(due)
    chances = chances.reindex(data.index, fill_value=1.0).groupby(data["id"]).shift(fill_value=1.0)
    return 1 / chances.groupby(data["id"]).cumprod()


def test_weights_are_inverse_cumulative_probabilities():
    expected = literal(DATA)
    assert_allclose(weights(DATA.sample(frac=1, random_state=0)).loc[DATA.index], expected)
    assert_allclose(
        weights(formula="~ y + l1", truncate=0.9), expected.clip(upper=expected.quantile(0.9))
    )
    reached = DATA.groupby("visit")["id"].transform("size") / 300
    assert_allclose(weights(stabilize=True), expected * reached)
    assert_allclose(weights(end=np.inf), expected)
    assert_allclose(weights(end=3), literal(DATA, 3))
    assert_allclose(weights(DATA.assign(due=3), end="due"), literal(DATA, 3))
    # Each subject starts on a different day, so only the count of visits marks the end.
    assert_allclose(weights(DATA.assign(visit=DATA["visit"] + DATA["id"] / 7)), expected)


def test_empty_rows_after_dropout_change_nothing():
    padded = panel(300, 5).assign(y=DATA["y"])
    assert_allclose(weights(padded), literal(DATA).reindex(padded.index))
    with pytest.warns(InputWarning, match="No subject drops out"):
        weights(padded, "l1")
    assert (weights(panel()) == 1).all()


def test_weights_remove_the_bias_of_dropout():
    whole = panel(8000, 5)
    data, truth = leaving(whole), (1 - 2.5 * whole["l1"] + 1.5 * whole["l2"]).mean()
    plain, weighted = (
        model(data, weights=w, dropout=False).fit_adaptive().average_effect().iloc[0]
        for w in (None, weights(data, truncate=0.9999))
    )
    assert abs(plain["effect"] - truth) > 6 * plain["std_err"]
    assert abs(weighted["effect"] - truth) < 2 * weighted["std_err"]


def test_extreme_weights_and_bad_formulas_are_named():
    with pytest.warns(ExtremeWeightWarning, match="truncate"):
        weights(leaving(panel(4000, 8), 2.0))
    with pytest.raises(ValueError, match="no left side"):
        weights(formula="y ~ l1")
    with pytest.raises(ValueError, match="predicts perfectly"):
        weights(DATA.assign(last=1 - DATA.duplicated("id", keep="last")), "last")


def test_add_lags_does_not_cross_a_long_gap():
    data = pd.DataFrame({"id": 1, "t": [0, 1, 5, 6], "x": [1, 2, 3, 4]})
    lagged = add_lags(data, "x", groups="id", time="t", lags=2, max_gap=2)
    assert_allclose(lagged["x_lag1"], [np.nan, 1, np.nan, 3])
    assert lagged["x_lag2"].isna().all()


@pytest.mark.parametrize("ordered", [False, True])
def test_the_end_may_be_a_label(ordered):
    names = ["V0", "V4", "V8", "V12", "V16"]
    labels = pd.Categorical.from_codes(DATA["visit"], names, ordered=True)
    data = DATA.assign(visit=labels if ordered else labels.astype(str))
    assert_allclose(weights(data, end="V12"), literal(DATA, 3))


def test_one_extra_visit_does_not_turn_everyone_into_a_dropout_in_silence():
    data = pd.concat([DATA, DATA[DATA["visit"] == 4][:1].assign(visit=5)], ignore_index=True)
    with pytest.warns((InputWarning, ExtremeWeightWarning)) as caught:
        weights(data)
    assert "Pass end=" in str(caught[0].message)


def dated(days):
    return DATA.assign(visit=pd.Timestamp("2021-01-04") + pd.to_timedelta(days, "D"))


@pytest.mark.parametrize("after", [-3, 0, 1, 20, 400])
def test_those_who_finish_near_the_end_are_not_dropouts(after):
    data = dated(28 * DATA["visit"] + np.random.default_rng(0).integers(-3, 4, len(DATA)))
    end = pd.Timestamp("2021-01-04") + pd.Timedelta(days=4 * 28 + after)
    assert_allclose(weights(data, end=end), literal(DATA))
    assert_allclose(weights(data.astype({"visit": str}), end=str(end.date())), literal(DATA))


def test_each_subject_may_have_a_due_date_that_the_last_visit_precedes():
    last = 3 + DATA["id"] % 2
    data = DATA.assign(day=28 * DATA["visit"] - 4 * (DATA["visit"] == last), due=28 * last)
    data = data[data["visit"] <= last]
    found = dropout_weights("y + l1", "id", data, time="day", end="due")
    assert_allclose(found, literal(data, "3 + id % 2"))


@pytest.mark.parametrize("end", [None, 150])
def test_a_study_that_closes_on_late_entrants_makes_no_dropouts_of_them(end):
    data = DATA.assign(day=DATA["id"] % 140 + 28 * DATA["visit"]).query("day <= 150")
    found = dropout_weights("y + l1", "id", data, time="day", end=end)
    assert_allclose(found, literal(data, "4 and day + 28 <= 150"))


def test_an_end_of_another_kind_is_refused():
    for data, end in [(dated(DATA["visit"]), 4), (DATA, pd.Timestamp("2021")), (DATA, "May 3")]:
        with pytest.raises(ValueError, match="same kind as time"):
            weights(data, end=end)
    with pytest.raises(ValueError, match="not a length of follow-up"):
        weights(DATA.assign(visit=2010 + DATA["visit"]), end=4)


@pytest.mark.parametrize("name", ["y_lag1", "before"])
def test_those_who_leave_before_a_lag_is_known_are_counted(name):
    data = add_lags(DATA, "y", groups="id", time="visit").rename(columns={"y_lag1": name})
    due = data.assign(stays=data.duplicated("id", keep="last") * 1).query("visit < 4")
    fits = [("l1", due.query("visit == 0")), (f"l1 + {name}", due.query("visit > 0"))]
    chances = pd.concat(
        sm.Logit.from_formula(f"stays ~ {terms}", rows).fit(disp=0).predict(rows)
        for terms, rows in fits
    )
    chances = chances.reindex(data.index, fill_value=1.0).groupby(data["id"]).shift(fill_value=1.0)
    before = data.copy()
    assert_allclose(weights(data, f"l1 + {name}"), 1 / chances.groupby(data["id"]).cumprod())
    pd.testing.assert_frame_equal(data, before)


def test_a_closing_row_without_an_outcome_is_named():
    padded = panel(300, 5).assign(y=DATA["y"])
    closed = padded[padded["y"].notna().groupby(padded["id"]).shift(fill_value=True)]
    with pytest.warns(InputWarning, match="'y' is missing in rows that count as attended"):
        weights(closed, "l1 + l2")
    assert_allclose(weights(closed).dropna(), literal(DATA))


@pytest.mark.parametrize("data", [DATA, panel()])
def test_blanks_that_say_nothing_about_attendance_give_no_warning(data):
    blanks = data.assign(
        note=np.where(data["id"] == 3, "moved", None),
        lab=data["y"].where(np.random.default_rng(0).random(len(data)) < 0.7),
        screening=data["y"].where(data["visit"] == 0),
        following=data.groupby("id")["y"].shift(-1),
        nested=[[]] * len(data),
    )
    assert_allclose(weights(blanks), weights(data))


@pytest.mark.parametrize("formula", ["y + I(~off)", "~ y + I(~off)", "~ y + Q('l~1')"])
def test_only_a_bare_tilde_ends_the_left_side(formula):
    data = DATA.assign(off=DATA["l1"] == 0, **{"l~1": DATA["l1"]})
    assert_allclose(weights(data, formula), literal(DATA))
    with pytest.raises(ValueError, match=r"I\(~x\)"):
        weights(data, "y + ~off")


def test_a_left_side_is_never_dropped_in_silence():
    with pytest.warns(InputWarning, match="left side 'stays' is not used"):
        assert_allclose(weights(formula="stays ~ y"), weights(formula="y"))
    for formula in ("y + a ~ l1", "np.abs(y) ~ l1"):
        with pytest.raises(ValueError, match="no left side"):
            weights(formula=formula)
