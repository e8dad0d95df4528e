"""The later questions after imputation: against a single fit, and against Rubin's rules."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from penalizedg import DelayedEffects, SNMMPenalizedGResults, fit_imputed

from ..helpers import model
from .common import completed, study

FIXED = {"unpenalized": ["z", "b"], "flexible": False}
QUESTIONS = {
    "delayed": lambda r: r.delayed_effects(1).average_effect(cumulative=True),
    "sustained": lambda r: r.sustained_effects(2),
    "sensitivity": lambda r: r.sensitivity(benchmark="b"),
    "subgroups": lambda r: r.sensitivity(study()["g"], contrast=True),
    "rule": lambda r: r.treatment_rule(cost=0.3).value,
    "simultaneous": lambda r: r.post_selection(),
    "refit": lambda r: r.refit().summary_frame(),
    "feedback": lambda r: (t := r.feedback_test()).estimates.assign(s=t.statistic, p=t.pvalue),
}


def assert_same(found, expected):
    assert not found.get("fmi", pd.Series()).any()
    found = found.drop(columns="fmi", errors="ignore")
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5, atol=1e-9)


def started(data):
    """A treatment that never stops."""
    on = (data["a"] * (data["x"] > 0)).groupby(data["id"]).cummax()
    return data.assign(a=on, y=data["y"] + (on - data["a"]) * (1 + 0.5 * data["z"]))


@pytest.mark.parametrize(
    ("formula", "options", "questions"),
    [
        ("y ~ a * (z + b)", {"cluster": "school", "weights": "w"}, QUESTIONS),
        ("count ~ a * (z + b)", {"link": "log"}, QUESTIONS),
        ("y ~ arm * (z + b)", {"treatment": "arm"}, QUESTIONS),
        ("y ~ a * (z + b)", {}, ["sustained"]),
    ],
    ids=["clusters", "ratios", "arms", "never stopping"],
)
def test_identical_frames_give_the_single_fits_answers(formula, options, questions):
    data = study() if options else started(study())
    options = {**options, "cov_struct": "exchangeable"}
    single = model(data, formula, **options).fit_adaptive()
    fit_imputed(formula, "id", [data] * 2, time="visit", **options).save("pooled.pkl")
    found = SNMMPenalizedGResults.load("pooled.pkl")
    for name in questions:
        assert_same(QUESTIONS[name](found), QUESTIONS[name](single))


@pytest.fixture(scope="module")
def fits():
    """The pooled fit, and each frame's fit of the same model."""
    frames, formula, options = completed(3), "y ~ a * (z + b)", {"cov_struct": "independence"}
    each = [model(frame, formula, **options).fit_adaptive(**FIXED) for frame in frames]
    return fit_imputed(formula, "id", frames, time="visit", **options, **FIXED), each


def rubin(tables, value="effect"):
    values, errors = (np.array([t[name] for t in tables]) for name in (value, "std_err"))
    added = (1 + 1 / len(tables)) * values.var(axis=0, ddof=1)
    assert np.all(added > 1e-3 * np.mean(errors**2, axis=0))  # or any rule would pass
    return values.mean(axis=0), np.sqrt(np.mean(errors**2, axis=0) + added)


@pytest.mark.parametrize(
    ("ask", "value"),
    [
        (lambda r: r.delayed_effects(2).average_effect(), "effect"),
        (lambda r: r.delayed_effects(2).average_effect(cumulative=True), "effect"),
        (lambda r: r.sustained_effects(2), "effect"),
        (lambda r: r.post_selection("one_step"), "coef"),
        (lambda r: r.refit().summary_frame(), "coef"),
        (lambda r: r.treatment_rule().value.loc[["treat all", "as given"]], "effect"),
    ],
    ids=["delayed", "cumulative", "sustained", "one step", "refit", "gains"],
)
def test_differing_frames_follow_rubins_rules(fits, ask, value):
    table = ask(fits[0])
    assert_allclose(table[[value, "std_err"]].T, rubin([ask(one) for one in fits[1]], value), 1e-6)


def test_simultaneous_limits_lie_between_one_terms_and_bonferronis(fits):
    table, alone = fits[0].post_selection(), fits[0].post_selection("one_step")
    widest = fits[0].post_selection("one_step", alpha=0.05 / len(table))
    assert np.all((widest["lower"] < table["lower"]) & (table["lower"] < alone["lower"]))


def test_bounds_are_pooled(fits):
    found, each = fits
    names = ["effect", "least", "most"]
    expected = np.mean([one.sensitivity()[names] for one in each], axis=0)
    assert_allclose(found.sensitivity()[names], expected, 1e-7)
    unconfounded = found.sensitivity(outcome_share=0)[["lower", "upper", "fmi"]]
    assert_allclose(unconfounded, found.average_effect()[["lower", "upper", "fmi"]], 1e-6)


def test_the_plot_of_the_bounds_is_that_of_the_single_fit():
    pytest.importorskip("matplotlib")
    data, formula = study(), "y ~ a * (z + b)"
    pair = fit_imputed(formula, "id", [data] * 2, time="visit"), model(data, formula).fit_adaptive()
    found, expected = (results.plot_sensitivity().axes[0] for results in pair)
    assert [t.get_text() for t in found.texts] == [t.get_text() for t in expected.texts] != []
    assert_allclose(*([t.get_position() for t in ax.texts] for ax in (found, expected)), 1e-5)


def test_the_feedback_test_allows_for_the_spread_between_frames():
    """With one blip term, each frame's statistic gives its variance, and D1 is Rubin's t^2."""
    frames, formula, options = completed(3), "y ~ a + z + b", {"cov_struct": "exchangeable"}
    tests = [model(f, formula, **options).fit_adaptive(flexible=False) for f in frames]
    tests = [results.feedback_test() for results in tests]
    gaps = np.array([test.estimates.eval("gee - sequential").item() for test in tests])
    within, added = np.mean(gaps**2 / [t.statistic for t in tests]), 4 / 3 * gaps.var(ddof=1)
    found = fit_imputed(formula, "id", frames, time="visit", flexible=False, **options)
    statistic, df = gaps.mean() ** 2 / (within + added), 2 * (1 + within / added) ** 2
    test = found.feedback_test()
    assert_allclose([test.statistic, test.pvalue], [statistic, stats.f.sf(statistic, 1, df)], 1e-6)


def test_pooled_lags_are_saved(fits):
    delayed = fits[0].delayed_effects(1)
    delayed.save("lags.pkl")
    loaded = DelayedEffects.load("lags.pkl")
    pd.testing.assert_frame_equal(loaded.average_effect(True), delayed.average_effect(True))
    assert str(loaded.summary()) == str(delayed.summary()) and loaded.average_effect()["fmi"].all()
