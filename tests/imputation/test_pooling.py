"""Rubin's rules against R's mice, and the pooled fit against single fits."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from penalizedg import InputWarning, SNMMPenalizedGResults, fit_imputed
from penalizedg._stage.intervals import interval_table
from penalizedg._utils.pooling import joint_test, pool

from ..helpers import HERE, model
from .common import FORMULA, completed, study

MICE = json.loads((HERE / "reference" / "mice" / "nhanes.json").read_text())
COEF, VCOV = np.array(MICE["coef"]), np.array(MICE["vcov"])


def test_coefficients_are_pooled_as_in_mice():
    found = pool(COEF, np.einsum("mkk->mk", VCOV), 21)
    pooled, shown = pd.DataFrame(MICE["pooled"]), pd.DataFrame(MICE["summary"])
    ours = [found.values, found.errors**2, found.df, found.fmi]
    assert_allclose(ours, pooled[["estimate", "t", "df", "fmi"]].T, rtol=1e-10)
    table = interval_table(pd.Series(found.values), found.errors, 0.05, found.df)
    assert_allclose(table["pvalue"], shown["p.value"], rtol=1e-8)
    # By their tail areas, since older SciPy has only eight digits of t's quantiles.
    assert_allclose(stats.t.cdf(shown["conf.low"], found.df, *found[:2]), 0.025, rtol=1e-8)


@pytest.mark.parametrize(("name", "df"), [("D1", 21), ("D1_large_sample", np.inf)])
def test_joint_test_is_that_of_mice(name, df):
    test, (expected,) = joint_test(COEF[:, 2:], VCOV[:, 2:, 2:], df), MICE[name]
    found = [test.statistic, test.df, stats.f.sf(test.statistic, 2, test.df), test.increase]
    assert_allclose(found, [expected[k] for k in ("F.value", "df2", "P(>F)", "RIV")], rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("bent ~ a * (z + x + g)", {"cov_struct": "exchangeable"}),
        ("y ~ a * (z + b) + bs(x, df=5)", {"cluster": "school", "weights": "w"}),
        ("count ~ a * (z + g)", {"link": "log", "cov_struct": "ar1"}),
        ("y ~ (dose + I(dose ** 2)) * (z + b)", {"treatment": "dose"}),
        ("y ~ arm * (z + b)", {"treatment": "arm"}),
    ],
)
def test_identical_frames_give_the_single_fit(formula, options):
    data = study()
    single = model(data, formula, **options).fit_adaptive()
    found = fit_imputed(formula, "id", [data] * 3, time="visit", **options)
    assert found.selected_modifiers == single.selected_modifiers
    assert ("curve(z)" in found.selected_modifiers) == formula.startswith("bent")
    for ask in (
        lambda r: r.summary_frame(),
        lambda r: r.evidence,
        lambda r: r.average_effect(),
        lambda r: r.average_effect("g", contrast=True, over="overlap"),
        lambda r: r.get_effect(),
    ):
        table = ask(found)
        assert not table["fmi"].any()
        pd.testing.assert_frame_equal(table.drop(columns="fmi"), ask(single), rtol=1e-6)
    pd.testing.assert_frame_equal(found.baseline_table(), single.baseline_table())


@pytest.fixture(scope="module")
def fits():
    """The pooled fit, and each frame's own fit of the same model."""
    frames, fixed = completed(4), {"unpenalized": ["z", "g", "x", "b"], "flexible": False}
    each = [model(frame, FORMULA).fit_adaptive(**fixed) for frame in frames]
    assert not any(own.added_terms for own in each)
    return fit_imputed(FORMULA, "id", frames, time="visit", **fixed), each


@pytest.mark.parametrize(
    "ask",
    [
        lambda r: r.summary_frame().rename(columns={"coef": "effect"}),
        lambda r: r.get_effect(),
        lambda r: r.get_effect(average="treated"),
        lambda r: r.get_effect({"z": [0, 2], "g": "q", "x": 1, "b": 0}),
        lambda r: r.average_effect(over="treated"),
        lambda r: r.average_effect("g", contrast=True),
    ],
)
def test_tables_follow_rubins_rules(fits, ask):
    table, each = ask(fits[0]), [ask(own) for own in fits[1]]
    values, errors = (np.array([own[name] for own in each]) for name in ("effect", "std_err"))
    added = 1.25 * values.var(axis=0, ddof=1)
    total = np.mean(errors**2, axis=0) + added
    assert_allclose(table[["effect", "std_err"]].T, [values.mean(axis=0), np.sqrt(total)], 1e-7)
    if "n_subjects" not in table:  # an average has complete-data degrees of freedom of its own
        df = 3 * (total / added) ** 2
        assert_allclose(table["upper"] - table["effect"], stats.t.isf(0.025, df) * total**0.5, 1e-6)
        assert_allclose(table["fmi"], 1 - (df + 1) / (df + 3) * (1 - added / total), atol=1e-7)


def test_tests_and_rows_are_pooled(fits):
    found, each = fits
    assert_allclose(found.t_test("a, a:z").pvalue, found.pvalues[["a", "a:z"]], 1e-6)
    names = ["a:g[T.q]", "a:g[T.r]"]
    values = np.array([own.params[names] for own in each])
    expected = joint_test(values, np.array([own.cov_params().loc[names, names] for own in each]))
    row = found.wald_test_terms().table.loc["a:g"]
    assert_allclose(row[["statistic", "df_denom"]], [expected.statistic, expected.df], 1e-6)
    within = np.mean([own.standard_errors("robust") ** 2 for own in each], axis=0)
    added = 1.25 * np.var([own.params for own in each], axis=0, ddof=1)
    assert_allclose(found.standard_errors("robust") ** 2, within + added, 1e-7)
    assert_allclose(found.resid, np.mean([own.resid for own in each], axis=0), atol=1e-9)


def test_evidence_allows_for_the_spread_between_frames(fits):
    """Beside all other terms, a statistic is the pooled estimate's square over T."""
    found, each = fits
    values = np.array([own.params["a:z"] for own in each])
    within = np.mean(values**2 / [own.evidence.loc["z", "statistic"] for own in each])
    expected = values.mean() ** 2 / (within + 1.25 * values.var(ddof=1))
    assert_allclose(found.evidence.loc["z", "statistic"], expected, 1e-7)


def test_the_order_of_rows_and_of_frames_does_not_matter():
    polars, frames = pytest.importorskip("polars"), completed(3)
    weights = frames[0]["w"].to_numpy()
    expected = fit_imputed(FORMULA, "id", frames, time="visit", weights="w")
    shuffled = frames[1].sample(frac=1, random_state=0).reset_index(drop=True)
    mixed = [frames[0], polars.DataFrame(frames[2].to_dict("list")).reverse(), shuffled]
    found = fit_imputed(FORMULA, "id", mixed, time="visit", weights=weights)
    pd.testing.assert_frame_equal(found.summary_frame(), expected.summary_frame())
    by = frames[0]["x"] > 0
    pd.testing.assert_frame_equal(found.average_effect(by), expected.average_effect(by))


def test_a_level_that_one_frame_has_shares_the_common_effect():
    frames = completed(3)
    frames[1].loc[:1, "g"] = "s"
    found = fit_imputed(FORMULA, "id", frames, time="visit")
    assert "a:g[T.s]" not in found.params and np.isfinite(found.average_effect()["std_err"]).all()
    with pytest.raises(ValueError, match="'s' in some imputations only"):
        found.average_effect("g")


def test_a_warning_is_given_once():
    frames = [
        frame.assign(visit=frame["visit"].mask(frame.index == frame.index[-1], 999))
        for frame in completed(3)
    ]
    with pytest.warns(InputWarning) as given:
        fit_imputed(FORMULA, "id", frames, time="visit")
    assert len(given) == 1


def test_what_cannot_be_pooled_refuses(fits):
    found = fits[0]
    for ask in (
        found.bootstrap,
        lambda: found._analysis.full,
    ):
        with pytest.raises(ValueError, match="not available after fit_imputed"):
            ask()


def test_results_are_saved_and_reported(fits):
    found = fits[0]
    found.save("whole.pkl")
    found.save("small.pkl", remove_data=True)
    whole, small = map(SNMMPenalizedGResults.load, ("whole.pkl", "small.pkl"))
    assert str(whole.summary()) == str(small.summary()) == str(found.summary())
    assert "fmi" in str(found.summary()) and "post_selection" not in str(found.summary())
    pd.testing.assert_frame_equal(whole.average_effect("g"), found.average_effect("g"))
    with pytest.raises(ValueError, match="were removed"):
        small.average_effect("g")
    assert "4 data sets completed by multiple imputation" in small.report().methods
    assert "Average effect in subgroups" in whole.report().as_html()
