"""Bad input gets an error that names its cause; doubtful input gets one warning and a note."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from statsmodels.genmod.cov_struct import Stationary

import penalizedg
from penalizedg import simulation

from ..helpers import FORMULA, fit, model, panel

DATA = panel()


def spoiled(name, value):
    column = DATA[name].astype(str if isinstance(value, str) else float)
    column[5] = value
    return DATA.assign(**{name: column})


BAD_DATA = {
    "'a' is constant": DATA.assign(a=1),
    "'a' has three or more values.*treatment=": spoiled("a", 2),
    "'l2' holds numbers stored as text, such as '1,5'": spoiled("l2", "1,5"),
    "'l2' holds numbers stored as text, such as 'n/a'": spoiled("l2", "n/a"),
    "'l2' holds numbers stored as text, such as '<0.1'": spoiled("l2", "<0.1"),
    "'y' must be numeric but holds text, such as 'n/a'": spoiled("y", "n/a"),
    "'visit' must be numeric": DATA.assign(visit=np.resize(list("wxyz"), len(DATA))),
    "'l3' is infinite in 1 row": spoiled("l3", np.inf),
    "'y' is infinite": spoiled("y", -np.inf),
    "Subject 1 has more than one row at time 2": spoiled("visit", 2),
    "no rows left.*Most often missing is 'x1'": DATA.assign(x1=np.nan),
    "no rows left to fit: 0": DATA.iloc[:0],
    "cannot identify the blip term 'a:x2'": DATA.assign(x2=DATA["x2"] * (1 - DATA["a"])),
    "cannot identify the blip term 'a:x1'": DATA.assign(x1=3.0),
    "12 parameters but only 12 rows": DATA.iloc[:12],
    "Too few subjects": DATA.assign(id=DATA["id"] % 2, visit=np.arange(len(DATA))),
    "separates the treated from the untreated perfectly, most strongly through 'x1'": DATA.assign(
        x1=DATA["a"] + DATA["x1"] / 100
    ),
    "fits the outcome 'y' exactly": DATA.assign(y=DATA["l2"] + 2 * DATA["a"]),
    "'l1' has labels that differ only in case": DATA.assign(
        l1=np.resize(["m", "f", "F"], len(DATA))
    ),
    "several columns named 'l2'": pd.concat([DATA, DATA["l2"]], axis=1),
}


@pytest.mark.parametrize("message", BAD_DATA)
def test_bad_data(message):
    with pytest.raises(ValueError, match=message):
        fit(BAD_DATA[message])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ a * (l1 + l22)"}, "'l22', which is not a column.*Did you mean 'l2'"),
        ({"groups": "patient"}, "groups refers to 'patient'"),
        ({"formula": "y ~ a * l1"}, "which of 'a', 'l1' is the treatment; name it with treatment="),
        ({"formula": FORMULA + " + np.exp(a * l2)"}, "inside the transform"),
        ({"formula": "y ~ np.sqrt(a) * (l2 + l3)"}, "inside the transform"),
        ({"formula": "y ~ l2 + a:l2 + a:l3"}, "lacks the treatment's main effect"),
        ({"formula": "y ~ a * (l1 + "}, "Cannot read the formula"),
        ({"formula": FORMULA + " + l3.groupby(id).shift()"}, "order of the rows.*add_lags"),
        ({"formula": FORMULA + " + l3.fillna(0)"}, "handles missing values"),
        (
            {"formula": "y ~ a * (l1 + I(l2 * d.l3))", "eval_env": {"d": DATA}},
            "reads the frame 'd'",
        ),
        ({"formula": "y ~ 0 + I(l2 + 1e9) + C(l1) + a + a:l3"}, "without an intercept"),
        ({"formula": "y ~ a + C(a, Treatment(1)):(l2 + l3)"}, "in one way"),
        ({"formula": FORMULA + " + I(visit^2)"}, r"write \*\* for a power"),
        ({"formula": FORMULA + " + (1 | id)"}, "random effect.*cov_struct="),
        ({"formula": FORMULA + " + log(l3)"}, r"np\.log"),
        ({"subset": "l1 == 1"}, "subset must be booleans"),
        ({"propensity_scores": "a"}, "0 or 1 in every row"),
        ({"cov_struct": Stationary(2, grid=False), "time": 30 * DATA["visit"]}, "max_lag=2"),
        ({"propensity": "l2 + a"}, "uses the treatment"),
        ({"propensity": "l1 ~ l2"}, "models 'l1'"),
        ({"propensity_scores": 1.2}, "between 0 and 1"),
        ({"propensity_scores": 1.0}, "only where the treatment agrees"),
        ({"propensity_scores": 0.5, "propensity": "l1"}, "not both"),
        ({"propensity_scores": 0.5, "propensity_model": LogisticRegression()}, "not both"),
        ({"weights": "l2"}, "must not be negative"),
        (
            {"weights": DATA["visit"] + 1, "cov_struct": "ar1", "weighting": "gee"},
            "weighting='sequential'",
        ),
        ({"cov_struct": "toeplitz"}, "cov_struct must be one of"),
        ({"weighting": "causal"}, "weighting must be one of"),
        ({"spline_df": 1}, "spline_df must be"),
        ({"time": DATA["visit"].iloc[:9]}, "time cannot be aligned"),
    ],
)
def test_bad_model_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        fit(DATA, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"pen_wt": -1},
        {"pen_wt": []},
        {"pen_wt": np.nan},
        {"penalty": "ridge"},
        {"criterion": "aic"},
        {"cov_type": "naive"},
        {"unpenalized": ["l9"]},
        {"n_pen_wt": 1},
        {"maxiter": 0},
        {"tol": 0},
    ],
)
def test_bad_fit_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        model(DATA).fit(**options)


@pytest.mark.parametrize("formula", ["y ~ a * l1 + l2", "y ~ a + l1 + l2"])
def test_miscoded_treatment_does_not_make_a_covariate_the_treatment(formula):
    with pytest.raises(ValueError, match="'a' has three or more values"):
        fit(spoiled("a", 9), formula)


def test_varying_weights_are_seen_in_rows_that_are_dropped():
    available = DATA["visit"] != 2
    options = {"weights": available, "propensity_scores": np.where(available, 0.5, np.nan)}
    with pytest.raises(ValueError, match="weights vary"):
        fit(DATA, cov_struct="exchangeable", weighting="gee", **options)


def test_classifier_that_reweights_its_classes():
    data = panel(600).query("a == 1 or id % 3 == 0")
    with pytest.warns(penalizedg.PropensityScoreWarning, match="class_weight"):
        fit(data, propensity_model=LogisticRegression(class_weight="balanced"))


def test_post_selection_main_effect_far_outside_the_data():
    data = DATA.assign(x1=2020 + 3 * DATA["x1"])
    with pytest.warns(
        penalizedg.ExtrapolationWarning, match="far from the data for 'x1'"
    ) as caught:
        fit(data).post_selection()
    assert caught[0].filename == __file__
    centred = fit(data, FORMULA.replace("x1", "center(x1)")).post_selection()
    assert centred.loc["a", "std_err"] < 0.5


def test_unknown_keywords():
    with pytest.raises(TypeError, match="corstr"):
        model(DATA, corstr="ar1")
    with pytest.raises(TypeError, match="alpha"):
        model(DATA).fit(alpha=1)


@pytest.mark.parametrize("criterion", ["wald", "stepwise"])
def test_wald_criteria_need_more_subjects_than_blip_terms(criterion):
    with pytest.raises(ValueError, match=f"criterion='{criterion}'.*18 blip"):
        simulation.standard(15, 30, rng=0).model().fit(criterion=criterion)


def test_models_too_large_are_refused():
    data = panel(3000, 2)
    with pytest.raises(ValueError, match=r"too large.*'C\(id\)' alone makes 2,999"):
        model(data, FORMULA + " + C(id)")
    with pytest.raises(ValueError, match="too large: time has 6,000 distinct values"):
        fit(data, time=np.arange(len(data)), cov_struct="unstructured")


def test_design_larger_than_memory_is_refused(monkeypatch):
    monkeypatch.setattr("penalizedg._data.build.max_design_bytes", lambda: 1000)
    with pytest.raises(ValueError, match="memory"):
        model(DATA)


RARE = (DATA["id"] < 3).astype(int)
DOUBTFUL = {
    "OverlapWarning": (
        DATA.assign(x1=DATA["a"] + DATA["x1"] / 3.5),
        "Poor overlap",
    ),
    "SparseModifierWarning": (
        DATA.assign(x1=RARE, y=DATA["y"] + 30 * RARE * DATA["a"]),
        "handful of subjects",
    ),
}


@pytest.mark.parametrize("category", DOUBTFUL)
def test_one_warning_and_a_note(category):
    data, words = DOUBTFUL[category]
    with pytest.warns(getattr(penalizedg, category), match=words) as caught:
        results = fit(data)
    assert len(caught) == 1 and caught[0].filename.endswith("helpers.py")
    assert words in str(results.summary())


def test_a_failure_in_the_fit_names_the_dropped_rows():
    data = DATA.assign(lab=DATA["x2"].where((DATA["a"] == 1) | (DATA["l1"] == 0)))
    with pytest.raises(ValueError, match="'lab' is missing"):
        model(data, "y ~ a * l1 + lab").fit()
