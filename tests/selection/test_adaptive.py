"""The recommended fit, and the evidence that both fits show."""

import io
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from sklearn.linear_model import LogisticRegression

from penalizedg import DroppedModifierWarning, OverlapWarning, SNMMPenalizedGResults, simulation

from ..helpers import FORMULA, gappy, model, panel

DATA = panel(200, 5).assign(y=lambda d: d["y"] + 2 * d["x1"] * d["x2"] + d["l3"] ** 2)
RESULTS = model(DATA, cov_struct="exchangeable").fit_adaptive()


def test_it_learns_what_is_missing_and_finds_the_modifiers():
    assert RESULTS.selected_modifiers == ["l1", "l2"]
    assert RESULTS.added_terms[:2] == ["x1:x2", "I(l3 ** 2)"]
    assert RESULTS.params["x1:x2"] == pytest.approx(2, abs=0.1)
    assert_allclose(RESULTS.predict(DATA), RESULTS.fittedvalues)
    assert_allclose(RESULTS.model.exog @ RESULTS.params, RESULTS.fittedvalues)
    text = str(RESULTS.summary())
    assert text.index("Average effect") < text.index("a:l1") < text.index("Evidence")
    assert "x1:x2" in text and "sequential" in text


def test_the_result_is_the_plain_fit_of_the_terms_that_it_chose():
    data = panel(200, 5).assign(y=lambda d: d["y"] + 2 * d["x1"] * d["x2"])
    found = model(data).fit_adaptive(flexible=False)
    formula = f"y ~ a * (l1 + l2) + l3 + x1 + x2 + {' + '.join(found.added_terms)}"
    plain = model(data, formula, propensity="l1 + l2 + l3 + x1 + x2")
    expected = plain.fit(0, cov_type="bias_reduced")
    assert_allclose(found.params[expected.params.index], expected.params, atol=1e-9)
    assert_allclose(found.bse[expected.params.index], expected.bse, rtol=1e-7)


def test_the_model_is_left_as_it_was_written():
    written = model(DATA, cov_struct="exchangeable")
    before = written.fit(0)
    adaptive = written.fit_adaptive()
    for again in (written.fit(0), adaptive.model.fit(0)):
        assert_allclose(again.params, before.params)
    assert_allclose(adaptive.model.fit_adaptive().params, adaptive.params)


def test_units_and_row_order_do_not_matter():
    data = DATA.assign(y=DATA["y"] / 50, l3=1e3 * DATA["l3"] + 7, x1=40 - DATA["x1"])
    other = model(data.sample(frac=1, random_state=0), cov_struct="exchangeable").fit_adaptive()
    assert len(other.added_terms) == len(RESULTS.added_terms)
    assert_frame_equal(other.evidence, RESULTS.evidence, rtol=1e-6)


def test_a_factor_is_one_term_whatever_its_reference():
    site = DATA["id"] % 4
    data = DATA.assign(site=site, y=DATA["y"] + DATA["a"] * site.map({0: 0, 1: 0.5, 2: -0.5, 3: 0}))
    formulas = [f"{FORMULA} + a * C(site, Treatment({k}))" for k in range(4)]
    fits = [model(data, formula).fit_adaptive() for formula in formulas]
    assert "C(site, Treatment(2))" in fits[2].selected_modifiers
    for other in fits[1:]:
        assert_allclose(
            *(e.evidence.iloc[:, :6].astype(float) for e in (other, fits[0])), rtol=1e-6
        )
    assert fits[0].evidence["df"].max() == 3
    tests = fits[0].wald_test_terms().table
    names = [name for name in fits[0].params.index if name.startswith("a:C")]
    estimate, covariance = fits[0].params[names], fits[0].cov_params().loc[names, names]
    expected = [estimate @ np.linalg.solve(covariance, estimate), 3]
    assert_allclose(tests.loc["a:C(site, Treatment(0))", ["statistic", "df_constraint"]], expected)
    assert "a:x1" not in tests.index
    pairs = fits[0].t_test_pairwise("a:C(site, Treatment(0))").result_frame
    assert pairs.loc["2-1", "coef"] == pytest.approx(estimate.iloc[1] - estimate.iloc[0])


def test_false_modifiers_are_as_rare_as_the_error_rate():
    fits = [model(panel(60, seed=k, blip={})).fit_adaptive(0.3) for k in range(150)]
    # 0.3 over five terms is 1 - 0.94^5 = 0.27, and three Monte Carlo errors are 0.11.
    assert 0.16 < np.mean([bool(each.selected_modifiers) for each in fits]) < 0.38
    assert 0.16 < np.mean([each.modification_test().pvalue < 0.3 for each in fits]) < 0.38


def test_a_lagged_outcome_needs_no_warning_and_misleads_nothing():
    sample = simulation.standard(setting=2, past_outcome="both", rng=0)
    written = sample.model(cov_struct="exchangeable")
    results = written.fit_adaptive()
    assert results.selected_modifiers == sample.modifiers
    assert "within 0.001 of 0 or 1" in str(results.summary())


def test_a_contraindication_is_still_warned_of():
    barred = 1 * (DATA["id"] < 30)
    data = DATA.assign(barred=barred, a=DATA["a"] * (1 - barred))
    with pytest.warns(OverlapWarning):
        model(data, f"{FORMULA} + barred").fit_adaptive()


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "cov_struct": "ar1"},
        {"propensity_model": LogisticRegression()},
        {"weighting": "gee", "cov_struct": "unstructured"},
        {"spline_df": 3},
    ],
)
def test_it_takes_the_options_of_the_model(options):
    data = gappy().assign(w=lambda d: 1 + d["visit"])
    assert model(data, **options).fit_adaptive().selected_modifiers == ["l1", "l2"]


def test_unpenalized_terms_stay_and_there_is_no_path():
    assert model(DATA).fit_adaptive(unpenalized="x2").selected_modifiers == ["l1", "l2", "x2"]
    for use in (lambda: RESULTS.dric_path, lambda: RESULTS.params_path, RESULTS.plot_path):
        with pytest.raises(ValueError, match="no penalty path"):
            use()
    with pytest.raises(ValueError, match="error_rate"):
        model(DATA).fit_adaptive(5)


def test_the_bootstrap_learns_again(monkeypatch):
    from penalizedg._methods import adaptive

    seen, learn = [], adaptive.with_learned_terms
    monkeypatch.setattr(
        adaptive,
        "with_learned_terms",
        lambda p, f: seen.append(p.design.added_terms) or learn(p, f),
    )
    shares = RESULTS.bootstrap(4, rng=0, n_jobs=1).selection_frequency
    assert seen == [[]] * 4 and shares[["l1", "l2"]].tolist() == [1, 1]


def test_the_evidence_and_the_average_outlive_the_rows():
    RESULTS.save(file := io.BytesIO(), remove_data=True)
    loaded = SNMMPenalizedGResults.load(io.BytesIO(file.getvalue()))
    assert isinstance(loaded, SNMMPenalizedGResults)
    assert str(loaded.summary()) == str(RESULTS.summary())
    assert_frame_equal(loaded.average_effect(alpha=0.1), RESULTS.average_effect(alpha=0.1))
    assert_allclose(loaded.predict(DATA), RESULTS.fittedvalues)
    with pytest.raises(ValueError, match="removed"):
        loaded.average_effect("l1")


def test_the_published_fit_says_when_it_drops_a_clear_modifier():
    written = model(panel())
    with pytest.warns(DroppedModifierWarning, match=r"'l1', 'l2'|'l2', 'l1'.*fit_adaptive"):
        results = written.fit(50)
    assert "Warning: The penalty dropped" in str(results.summary())
    assert not results.evidence["selected"].any() and results.modification_test().pvalue < 1e-6
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert written.fit().evidence["selected"].tolist() == [True, True, False, False, False]


def test_evidence_allows_for_the_candidates_and_for_few_subjects():
    data = panel(200, 5).assign(rare=lambda d: 1 * (d["id"] < 10))
    table = model(data, f"{FORMULA} + a * rare").fit_adaptive(flexible=False).evidence
    assert_allclose(table["adjusted_pvalue"], np.minimum(6 * table["pvalue"], 1))
    # Ten subjects with equal influences would count as 3 * 10, over the trusted share.
    statistic, pvalue = table.loc["rare", ["statistic", "pvalue"]]
    assert pvalue > stats.f.sf(statistic, 1, 30 / (1 - 6 / 200) ** 2)


def test_an_interaction_is_kept_only_with_its_parts():
    data = panel(300, blip={}).assign(y=lambda d: d["y"] + d["a"] * d["x1"] * d["x2"])
    results = model(data, f"{FORMULA} + a * x1:x2").fit_adaptive()
    assert results.selected_modifiers == ["x1", "x2", "x1:x2"]


def test_a_subjects_own_level_is_not_learned_as_baseline_terms():
    data, rng = panel(40, 60), np.random.default_rng(0)
    own = {name: rng.standard_normal(40)[data["id"]] for name in ("b1", "b2", "b3", "level")}
    data = data.assign(**own, y=data["y"] + 3 * own["level"])
    assert not model(data, f"{FORMULA} + b1 + b2 + b3").fit_adaptive(history=False).added_terms
