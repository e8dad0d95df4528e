"""Learned terms, and curves and products as modifiers."""

import io
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from benchmarks.validation import studies
from penalizedg import SNMMPenalizedGResults, simulation

from ..helpers import model
from .common import FORMULA, adaptive, cohort

RISK = "1.5 * (age > 62) + (site == 'north') * (bmi - 29).clip(0) / 2"
HIDDEN = cohort(untreated=f"2 * ({RISK})", drive=f"{RISK} - 0.7")
CURVED = cohort(effect="1 + ((age - 55) / 15) ** 2 + 0.3 * sex * (bmi - 27)")
SHAPED = adaptive(CURVED)


def test_a_threshold_that_confounds_is_found_in_both_models():
    results, rigid = adaptive(HIDDEN), adaptive(HIDDEN, flexible=False)
    assert "I(age > 62)" in results.added_terms and "I(age > 62)" in results.added_propensity_terms
    found = results.average_effect().iloc[0]
    assert abs(found["effect"] - 1) < 3 * found["std_err"] < 0.15
    assert model(HIDDEN, FORMULA).fit(0).average_effect()["lower"].item() > 1.1
    assert "a step in Age at 62" in " ".join(str(results.summary(labels={"age": "Age"})).split())
    assert rigid.added_terms and not rigid.added_propensity_terms


def test_added_terms_can_be_pasted_into_any_formula():
    results = adaptive(HIDDEN, flexible=False)
    formula = f"y ~ a + age + bmi + sex + site + x1 + {' + '.join(results.added_terms)}"
    assert not results.selected_modifiers and len(results.added_terms) > 1
    pasted = model(HIDDEN, formula, propensity="age + bmi + sex + site + x1", treatment="a")
    again = model(HIDDEN, FORMULA).fit_adaptive(flexible=False)
    expected = pasted.fit(0)
    assert_allclose(again.params[expected.params.index], expected.params, atol=1e-8)
    assert_allclose(again.predict(HIDDEN[::7]), expected.fittedvalues[::7], atol=1e-8)
    assert smf.ols(formula, HIDDEN).fit().scale < 0.55


@pytest.mark.parametrize("given", [{"propensity": "age + x1"}, {"propensity_scores": 0.5}])
@pytest.mark.filterwarnings("ignore::penalizedg.PropensityScoreWarning")
def test_a_given_propensity_is_used_as_given(given):
    results = adaptive(HIDDEN, **given)
    assert not results.added_propensity_terms
    assert_allclose(
        results.propensity_scores, model(HIDDEN, FORMULA, **given).fit(0).propensity_scores
    )


def test_a_steep_tail_is_followed():
    assert adaptive(cohort(untreated="np.exp(1.5 * x1)")).scale < 2  # the tail's variance is 80


def test_linear_data_seldom_gain_a_term():
    counts = [len(adaptive(cohort(seed, 200)).added_terms) for seed in range(30)]
    assert np.mean(np.array(counts) > 0) < 0.35


def test_curves_and_products_are_selected_with_their_lines():
    assert set(SHAPED.selected_modifiers) == {"age", "curve(age)", "bmi", "sex", "bmi:sex"}
    assert SHAPED.evidence.query("selected")["confirmed"].all()
    assert np.sqrt(np.mean((SHAPED.get_effect()["effect"] - CURVED["effect"]) ** 2)) < 0.12
    assert SHAPED.params["a:bmi:sex"] == pytest.approx(0.3, abs=0.04)
    assert_allclose(SHAPED.model.exog @ SHAPED.params, SHAPED.predict(CURVED))
    assert set(adaptive(CURVED, flexible=False).evidence.index) == {
        "age",
        "bmi",
        "sex",
        "site",
        "x1",
    }


def test_the_error_rate_is_shared_among_lines_curves_and_products():
    table = SHAPED.evidence
    for term, share in {"x1": 0.7 / 5, "curve(age)": 0.2 / 3, "bmi:sex": 0.1 / 10}.items():
        assert_allclose(
            table.loc[term, "adjusted_pvalue"], min(table.loc[term, "pvalue"] / share, 1)
        )


def test_every_method_follows_the_shapes():
    profile = SHAPED.get_effect({"age": [40, 55], "bmi": [27, 32], "sex": [0, 1]})
    assert ((profile["effect"] - [2, 2.5]).abs() < 3 * profile["std_err"]).all()
    assert SHAPED.post_selection().loc["a:bmi:sex", "lower"] > 0.2
    assert (SHAPED.bootstrap(3, rng=0).selection_frequency[SHAPED.selected_modifiers] == 1).all()
    assert_frame_equal(SHAPED.refit().evidence, SHAPED.evidence)
    lags = SHAPED.delayed_effects(2).average_effect()
    assert_allclose(lags.iloc[0], SHAPED.average_effect().iloc[0])
    assert (lags["effect"].abs() < 3 * lags["std_err"])[1:].all()
    assert "natural spline of each" in SHAPED.report().methods
    assert SHAPED.model.fit(0).params.index.equals(model(CURVED, FORMULA).fit(0).params.index)


def test_a_product_is_plotted_as_a_line_for_each_level():
    lines = SHAPED.plot_effects("bmi").axes[0].lines[1:]
    assert [line.get_label() for line in lines] == ["sex: 0", "sex: 1"]
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in lines]
    assert_allclose(slopes, SHAPED.params["a:bmi"] + np.array([0, SHAPED.params["a:bmi:sex"]]))
    assert len(SHAPED.plot_effects("sex").axes[0].containers) == 3
    (curve,) = SHAPED.plot_effects("age").axes[0].lines[1:]
    assert 50 < curve.get_xdata()[np.argmin(curve.get_ydata())] < 60


def test_shapes_survive_saving():
    for results, data in ((SHAPED, CURVED), (adaptive(HIDDEN), HIDDEN)):
        loaded = pickle.loads(pickle.dumps(results))
        assert_frame_equal(loaded.average_effect("sex"), results.average_effect("sex"))
        results.save(file := io.BytesIO(), remove_data=True)
        bare = SNMMPenalizedGResults.load(io.BytesIO(file.getvalue()))
        assert_allclose(bare.predict(data), results.fittedvalues)
        assert str(bare.summary()) == str(results.summary())


def test_dask_learns_the_same():
    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        found = adaptive(dd.from_pandas(CURVED, 3))
        assert_allclose(found.params[SHAPED.params.index], SHAPED.params, atol=1e-6)
        assert_frame_equal(found.average_effect("site"), SHAPED.average_effect("site"), atol=1e-6)


def test_indicators_that_exclude_each_other_make_no_product():
    data = cohort(effect="1 + (site == 'east')").assign(
        u=lambda d: 1 * (d["site"] == "east"), v=lambda d: 1 * (d["site"] == "west")
    )
    assert model(data, "y ~ a * (u + v) + x1").fit_adaptive().selected_modifiers == ["u"]


@pytest.mark.parametrize("kind", ["count", "dose", "arms"])
def test_a_curve_is_found_for_every_kind(kind):
    sample = getattr(simulation, kind)(1000, modification=0, rng=0)
    data, bowl = sample.data, sample.data["x1"] ** 2
    if kind == "count":
        data["y"] += data["a"] * np.random.default_rng(0).poisson(4 * bowl * data["months"])
    else:
        data["y"] += bowl * (2 * (data["a"] == "full") if kind == "arms" else data["a"])
    weights = 1 + data["x2"] / 2
    results = sample.model(propensity=None, weights=weights).fit_adaptive(0.01)
    assert {"x1", "curve(x1)"} <= set(
        results.selected_modifiers
    ) and "x3" not in results.selected_modifiers


def test_a_stand_in_has_the_true_modifier_among_its_rivals():
    fits = [
        studies.look_alikes(0.9, 3, 0.2, np.random.default_rng(k)).model().fit_adaptive()
        for k in range(40)
    ]
    rows = pd.concat([fit.evidence.query("selected") for fit in fits]).drop(index="x1")
    assert len(rows) >= 5 and np.mean(["x1" in rivals for rivals in rows["rivals"]]) > 0.7
    assert (rows["confirmed"] == (rows["rivals"].map(len) == 0)).all()
    shown = next(fit for fit in fits if fit.selected_modifiers == ["x2"])
    assert "the modifier is x2, or x1" in str(shown.summary())


def test_a_line_that_stands_in_for_a_curve_is_seldom_confirmed():
    """Judged among the lines alone, it is confirmed in 6 of these 20."""
    confirmed = rivalled = 0
    for seed in range(20):
        data = cohort(seed, 300, effect="1 + 0.1 * ((bmi - 27) / 4) ** 2")
        noise = np.random.default_rng(seed + 100).normal(size=len(data))
        data["frail"] = ((data["bmi"] - 27) / 4) ** 2 / 2 + 0.7 * noise
        found = model(data, f"{FORMULA} + a * frail").fit_adaptive().evidence.loc["frail"]
        confirmed += found["confirmed"]
        rivalled += "curve(bmi)" in found["rivals"]
    assert confirmed <= 2 < rivalled
