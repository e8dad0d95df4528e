import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ..helpers import COVARIATES, fit, gappy, model
from ..oracle import Oracle

DATA = gappy()
RESULTS = fit(DATA, cov_struct="exchangeable")


def literal_one_step():
    literal, params = Oracle(DATA, COVARIATES, "exchangeable"), RESULTS.params.to_numpy()
    inverses = literal.inverses(params)
    step = np.linalg.solve(literal.breads(inverses).sum(0), literal.scores(params, inverses).sum(0))
    return (params + step)[6:], literal.sandwich(params + step, True, params)[6:, 6:]


def test_one_step_is_a_newton_step_of_the_full_equations():
    centre, covariance = literal_one_step()
    table = RESULTS.post_selection("one_step", alpha=0.1)
    assert list(table.index) == ["a", "a:l1", "a:l2"]
    assert list(table) == ["coef", "std_err", "lower", "upper", "pvalue"]
    assert_allclose(table["coef"], centre[:3], atol=1e-8)
    assert_allclose(table["std_err"] ** 2, np.diag(covariance)[:3], rtol=1e-6)
    assert_allclose(table["upper"] - table["coef"], stats.norm.isf(0.05) * table["std_err"])


def test_simultaneous_box_holds_the_nominal_probability_over_all_candidates():
    table = RESULTS.post_selection()
    pd.testing.assert_frame_equal(table, RESULTS.post_selection())
    critical = ((table["upper"] - table["coef"]) / table["std_err"]).iloc[0]
    covariance = literal_one_step()[1]
    reach = critical * np.sqrt(np.diag(covariance))
    inside = stats.multivariate_normal(cov=covariance, seed=0).cdf(reach, lower_limit=-reach)
    assert inside == pytest.approx(0.95, abs=0.002)
    assert (table["pvalue"] >= RESULTS.post_selection("one_step")["pvalue"]).all()
    with pytest.raises(ValueError, match="method must be"):
        RESULTS.post_selection("naive")


@pytest.mark.parametrize("criterion", ["wald", "stepwise"])
def test_criteria_are_reported_on_the_path(criterion):
    results = model(DATA, cov_struct="ar1").fit(criterion=criterion)
    path = results.dric_path
    assert results.selected_modifiers == ["l1", "l2"]
    assert path.loc[path[criterion].idxmin(), "n_selected"] == 2


def test_wald_criterion_is_its_formula():
    fitted = model(DATA, cov_struct="ar1")
    full, results = (
        fitted.fit(0, cov_type="bias_reduced"),
        fitted.fit(criterion="wald", n_pen_wt=15),
    )
    for (_, params), found in zip(
        results.params_path.iterrows(), results.dric_path["wald"], strict=True
    ):
        dropped = list(params.index[params == 0])
        statistic = full.wald_test(", ".join(dropped)).statistic if dropped else 0
        assert found == pytest.approx(statistic + (5 - len(dropped)) * np.log(full.n_subjects * 25))


def test_stepwise_leaves_a_path_that_lacks_the_true_model():
    fitted = model(DATA, cov_struct="ar1")
    for start in (0, 100):
        results = fitted.fit(start, criterion="stepwise")
        assert results.selected_modifiers == ["l1", "l2"] and results.pen_wt == 0
        assert_allclose(results.params, fitted.fit().refit().params, atol=1e-5)
        assert "ignore selection" in str(results.summary())


def test_feedback_test_compares_the_two_refits():
    test = RESULTS.feedback_test()
    sequential = fit(DATA, cov_struct="exchangeable", weighting="sequential")
    assert test.df == 3 and test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 3))
    for name, results in (("gee", RESULTS), ("sequential", sequential)):
        assert_allclose(test.estimates[name], results.refit().blip_params.iloc[:3], atol=1e-6)
    assert sequential.feedback_test().statistic == pytest.approx(test.statistic)
    with pytest.raises(ValueError, match="independence"):
        fit(DATA).feedback_test()


def test_simultaneous_pvalue_is_the_level_at_which_the_interval_touches_zero():
    results = model(DATA, cov_struct="exchangeable").fit(0)
    table = results.post_selection()
    term = (table["pvalue"] - 0.5).abs().idxmin()
    touching = results.post_selection(alpha=table.loc[term, "pvalue"]).loc[term]
    assert min(abs(touching["lower"]), abs(touching["upper"])) < 0.01 * touching["std_err"]


@pytest.mark.parametrize(("pvalue", "kept"), [(0.048, True), (0.052, False)])
def test_stepwise_keeps_a_lone_candidate_at_five_percent(pvalue, kept):
    formula = "y ~ a * x1 + l1 + l2 + l3"
    full = model(DATA, formula).fit(0, cov_type="bias_reduced")
    shift = stats.norm.isf(pvalue / 2) * full.bse["a:x1"] - full.params["a:x1"]
    moved = DATA.assign(y=DATA["y"] + shift * DATA["a"] * DATA["x1"])
    assert model(moved, formula).fit(criterion="stepwise").selected_modifiers == ["x1"] * kept
