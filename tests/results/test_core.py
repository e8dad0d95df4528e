"""The results as statsmodels' users and tools expect them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

from penalizedg import SCAD

from ..helpers import assert_same_fit, fit, model, panel

DATA = panel().assign(site=lambda d: np.array(["north", "east", "south"])[d["id"] % 3])
RESULTS = fit(DATA, cov_struct="exchangeable")


def test_dropped_modifier():
    assert RESULTS.selected_modifiers == ["l1", "l2"]
    assert RESULTS.params["a:x1"] == 0 and RESULTS.pvalues["a:x1"] == 1
    assert np.isnan(
        [RESULTS.bse["a:x1"], RESULTS.tvalues["a:x1"], *RESULTS.conf_int().loc["a:x1"]]
    ).all()
    assert RESULTS.cov_params()["a:x1"].isna().all()
    assert list(RESULTS.dric_path) == ["pen_wt", "dric", "df", "n_selected", "converged"]


def test_intervals_and_pvalues_are_normal():
    coef, error = RESULTS.params["l3"], RESULTS.bse["l3"]
    assert_allclose(RESULTS.conf_int(0.1).loc["l3"], stats.norm.interval(0.9, coef, error))
    assert RESULTS.pvalues["x1"] == pytest.approx(
        2 * stats.norm.sf(abs(RESULTS.params["x1"]) / RESULTS.bse["x1"])
    )
    assert RESULTS.cov_params().loc["l3", "l3"] == pytest.approx(error**2)


def test_tests_on_kept_terms():
    terms = ["a", "a:l1"]
    coefs, covariance = (
        RESULTS.params[terms].to_numpy(),
        RESULTS.cov_params().loc[terms, terms].to_numpy(),
    )
    found = RESULTS.t_test("a + a:l1 = 1")
    assert_allclose(np.ravel(found.tvalue), (coefs.sum() - 1) / np.sqrt(covariance.sum()))
    joint = RESULTS.wald_test("a = 1, a:l1 = -2")
    away = coefs - [1, -2]
    assert joint.statistic == pytest.approx(away @ np.linalg.solve(covariance, away))
    assert joint.pvalue == pytest.approx(stats.chi2.sf(joint.statistic, 2))
    assert RESULTS.f_test("a = 1, a:l1 = -2").fvalue == pytest.approx(joint.statistic / 2)


def test_wald_test_does_not_depend_on_units():
    scaled = fit(DATA.assign(l2=DATA["l2"] * 1e9), cov_struct="exchangeable")
    expected = RESULTS.wald_test("a:l1, a:l2").statistic
    assert scaled.wald_test("a:l1, a:l2").statistic == pytest.approx(expected)


@pytest.mark.parametrize("test", ["t_test", "wald_test"])
def test_restriction_on_a_dropped_term_is_refused(test):
    for restriction in ("a + a:x2 = 0", np.eye(12)[[6, 11]]):
        with pytest.raises(ValueError, match="'a:x2' was dropped"):
            getattr(RESULTS, test)(restriction)


def test_predict_remembers_transforms_and_keeps_nan_in_its_row():
    results = fit(DATA, "y ~ a * (l1 + standardize(l2) + site) + bs(l3, df=4)")
    new = DATA.iloc[[40, 3, 17]].drop(columns="y")
    expected = results.fittedvalues[new.index]
    pd.testing.assert_series_equal(results.predict(new), expected)
    assert_allclose(
        results.predict(new.assign(l3=new["l3"].mask(new.index == 3))),
        expected.mask(new.index == 3),
    )
    assert_allclose(results.predict(results.model.exog[:5]), results.predict().iloc[:5])
    assert_allclose(results.resid + results.fittedvalues, DATA["y"])
    with pytest.raises(ValueError, match="'site' has the level 'west'"):
        results.predict(new.assign(site="west"))
    with pytest.raises(ValueError, match="'l3', which is not a column"):
        results.predict(new.drop(columns="l3"))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("term", ["I(l2 - l2.mean())", "I(l2 > l2.mean())"])
@pytest.mark.filterwarnings("ignore::penalizedg.DroppedModifierWarning")
def test_predict_refuses_a_transform_that_reads_other_rows(term, seed):
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit(panel(seed=seed), f"y ~ a * (l1 + l3) + {term}").predict(DATA.iloc[:3])


def test_refit_is_the_unpenalized_fit_of_the_selected_terms():
    lasso_like = SCAD(1000)
    shrunk = model(DATA, cov_struct="ar1").fit(0.1, penalty=lasso_like)
    refitted = shrunk.refit()
    direct = model(DATA, "y ~ l1 + l2 + l3 + x1 + x2 + a + a:(l1 + l2)", cov_struct="ar1").fit(0)
    assert shrunk.selected_modifiers == refitted.selected_modifiers == ["l1", "l2"]
    assert abs(shrunk.params["a:l2"] - refitted.params["a:l2"]) > 0.01
    assert_allclose(refitted.params[direct.params.index], direct.params, atol=1e-5)
    assert_allclose(refitted.bse[direct.params.index], direct.bse, atol=1e-5)
    assert_same_fit(shrunk, shrunk.model.fit(0.1, penalty=lasso_like))


def test_summary_col_and_stargazer():
    other = fit(DATA)
    text = str(summary_col([RESULTS, other], stars=True))
    assert f"{RESULTS.params['a:l1']:.4f}***" in text and "0.0000*" not in text
    page = Stargazer([RESULTS, other]).render_html()
    assert f"{other.params['a:l1']:.3f}<sup>***" in page and ">0.000<sup>*" not in page


@pytest.mark.parametrize("name", ["llf", "aic", "qic", "get_margeff", "get_prediction"])
def test_no_attribute_with_a_glm_meaning(name):
    assert not hasattr(RESULTS, name)
