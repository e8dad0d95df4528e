"""Rules against the true effects, and their gains against a literal loop over the folds."""

import io
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from penalizedg import SNMMPenalizedGResults

from ..helpers import in_drawing_order
from .common import model, study


def test_the_gains_are_those_of_a_literal_loop():
    data, options, cost = study(), {"weights": "w", "cluster": "site"}, 0.4

    def fit(rows):
        return model(rows, "y ~ a * (x + z)", **options).fit(n_pen_wt=10)

    dealt = pd.Series(
        np.random.default_rng(5).permutation(30) // 5, in_drawing_order(fit(data), data.site)
    )
    folds = dealt[data.site].to_numpy()
    treats = np.zeros(len(data), dtype=bool)
    for fold in range(2, 6):
        effects = fit(data[folds < fold]).get_effect(data).effect
        treats[folds == fold] = (-effects > cost)[folds == fold]
    full = model(data, "y ~ a * (x + z)", **options).fit(pen_wt=0)
    a, p, e = data.a, full.propensity_scores, full.resid
    effects, odds = full.get_effect().effect, p / (1 - p)
    scores = -(effects + (a / p - (1 - a) / (1 - p)) * e) - cost
    given = -(a * effects + (a - (1 - a) * odds) * e) - cost * a
    rule, weights = (
        fit(data).treatment_rule(cost=cost, higher_is_better=False, rng=5),
        data.w * (folds > 1),
    )
    value = rule.value
    assert list(value.index) == ["rule", "treat all", "as given"]
    assert_allclose(value.effect, np.average([treats * scores, scores, given], 1, weights))
    assert_allclose(value.share_treated, np.average([treats, 1 + 0 * a, a], 1, weights))
    sums = (weights * (treats * scores - value.effect["rule"])).groupby(data.site).sum()
    assert_allclose(value.std_err["rule"], np.linalg.norm(sums) / weights.sum(), rtol=0.15)
    curve = next(line for line in rule.plot().axes[0].lines if line.get_label() == "best first")
    assert_allclose(
        curve.get_xydata()[[0, -1]], [[0, 0], [1, value.effect["treat all"]]], atol=1e-9
    )


@pytest.mark.parametrize(
    ("effect", "formula", "words"),
    [
        (lambda d: 1 + d.x, "y ~ a * (x + z)", r"treat when x > -0\.[45]\d*, otherwise"),
        (lambda d: d.x**2 - 0.5, "y ~ a * x + z", r"when x < -(1\.0|0\.9)\d* or x > (1\.0|0\.9)"),
        (lambda d: 1.0 * d.g, "y ~ a * C(g) + x + z", "treat when g is 1,"),
        (
            lambda d: d.g + d.x,
            "y ~ a * (g + x) + z",
            r"g is 0, treat when x > 0\.[45].*x > -0\.[45]",
        ),
        (
            lambda d: d.x - d.z,
            "y ~ a * (x + z)",
            r"when -0\.[45]\d* \+ [\d.]+ \* x - [\d.]+ \* z > 0",
        ),
        (lambda d: 1 + 0 * d.x, "y ~ a + x + z", "treat everyone"),
        (lambda d: 0 * d.x, "y ~ a + x + z", "treat no one"),
    ],
)
def test_the_rule_and_its_words_follow_the_true_effect(effect, formula, words):
    data = study(3000, effect=effect)
    rule = model(data, formula).fit_adaptive().treatment_rule(cost=0.5)
    assert pd.Series([repr(rule)]).str.count(words).item(), rule
    assert np.mean(rule.assign(data) == (data.effect > 0.5)) > 0.96
    row = rule.value.loc["rule"]
    assert abs(row.effect - (data.effect - 0.5).clip(0).mean()) <= 3 * row.std_err
    assert row.notna().all() and "Rule less treat all" in rule.summary().as_text()


def test_text_arms():
    data = study(1500)
    data["a"] = pd.Categorical.from_codes(
        np.random.default_rng(1).integers(3, size=len(data)), ["usual", "low", "high"]
    )
    effects = np.array([0 * data.x, 0.5 + 0 * data.x, data.x])
    data["y"] = data.y0 + effects[data.a.cat.codes, data.index]
    rule = model(data).fit_adaptive().treatment_rule()
    new = pd.DataFrame({"x": [0.0, 2.0, np.nan]}, index=[7, 7, 3])
    chosen = rule.assign(new)
    assert chosen.index.equals(new.index) and chosen.fillna("").tolist() == ["low", "high", ""]
    truths = [effects.max(axis=0).mean(), 0.5, (data.y - data.y0).mean()]
    assert np.all(np.abs(rule.value.effect - truths) < 3 * rule.value.std_err)
    assert "to treat all is to give a = low" in " ".join(rule.summary().as_text().split())


def test_a_ratio_is_weighed_against_a_cost_in_events():
    data = study(2000)
    untreated = data.w * np.exp(0.5 * data.z)
    data["y"] = np.random.default_rng(1).poisson(untreated * 0.5**data.a)
    results = model(data, link="log", exposure="w").fit_adaptive()
    rule = results.treatment_rule(cost=1, higher_is_better=False)
    assert np.mean(rule.assign(data) == (untreated / 2 > 1)) > 0.96
    row = rule.value.loc["rule"]
    assert abs(row.effect - (untreated / 2 - 1).clip(0).mean()) < 3 * row.std_err
    assert "treat everyone" in repr(results.treatment_rule(higher_is_better=False))


def test_a_visit_that_could_not_be_treated_gains_nothing():
    data = study(600, effect=lambda d: 2 + 0 * d.x)
    data["a"] = np.random.default_rng(1).binomial(1, 0.5 * data.g)
    data = data.assign(y=data.y0 + 2 * data.a, p=0.5 * data.g)
    row = model(data, propensity_scores="p").fit_adaptive().treatment_rule().value.loc["treat all"]
    assert abs(row.effect - 2 * row.share_treated) < 3 * row.std_err and row.share_treated < 0.6


def test_saved_results_give_the_same_rule_and_it_pickles():
    results, file = (
        model(study(), "y ~ a * np.tanh(x) + z", eval_env={"np": np}).fit_adaptive(),
        io.BytesIO(),
    )
    results.save(file)
    loaded = SNMMPenalizedGResults.load(io.BytesIO(file.getvalue()))
    rule = pickle.loads(pickle.dumps(loaded.treatment_rule()))
    assert_allclose(rule.value, results.treatment_rule().value)
    assert rule.assign({"x": [-9, 9]}).tolist() == [0, 1]
    results.remove_data()
    asked = (results.treatment_rule, results.sensitivity, results.plot_sensitivity)
    for method in (*asked, lambda: results.sustained_effects(2)):
        with pytest.raises(ValueError, match="were removed"):
            method()


def test_refusals():
    data = study(60)
    results = model(data).fit(pen_wt=0)
    with pytest.raises(ValueError, match="cost must be a finite number"):
        results.treatment_rule(cost=np.inf)
    with pytest.raises(TypeError, match="higher_is_better"):
        results.treatment_rule(higher_is_better="no")
    for rows, message in (
        (data.assign(a=data.a + data.z**2), "is a dose"),
        (dd.from_pandas(data, npartitions=2), "Dask"),
        (study(5, 60), "There are only 5"),
    ):
        with pytest.raises(ValueError, match=message):
            model(rows, "y ~ a + x").fit(pen_wt=0).treatment_rule()
