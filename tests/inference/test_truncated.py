"""Intervals that are conditional on the selection."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from penalizedg import SNMMPenalizedGResults, fit_imputed
from penalizedg._methods.truncated import Threshold, truncated_limits

from ..helpers import model
from ..individual.common import cohort, written

SLOPES = [0.0, 0.27, -0.9, 0.0]


def by_search(z, below, above, alpha=0.05, law=stats.norm):
    """The means on a grid at which z is in neither tail, if (below, above) is never reported."""
    means = z + np.arange(-15, 15, 0.001)
    hidden = law.cdf(np.clip(z, below, above) - means) - law.cdf(below - means)
    share = (law.cdf(z - means) - hidden) / (law.cdf(below - means) + law.sf(above - means))
    return means[(alpha / 2 < share) & (share < 1 - alpha / 2)][[0, -1]]


def plain(results, term):
    return results.t_test(np.array(results.params.index == term, float)).conf_int()[0]


@pytest.fixture(scope="module")
def results():
    found = written(cohort(SLOPES)).fit_adaptive(flexible=False)
    assert found.selected_modifiers == ["x1", "x2"]
    return found


@pytest.mark.parametrize("df", [np.inf, 8])
@pytest.mark.parametrize("alpha", [0.01, 0.3])
@pytest.mark.parametrize("z", [2.9, -3.4, 4.5, -9])
def test_limits_invert_the_truncated_distribution(z, alpha, df):
    law = stats.norm if np.isinf(df) else stats.t(df)
    expected = by_search(z, -2.5, 2.5, alpha, law)
    assert_allclose(truncated_limits(z, 2.5, alpha, df), expected, atol=0.002)


def test_an_estimate_at_its_threshold_is_inside_its_interval():
    lower, upper = truncated_limits(2.8, 2.8, 0.05, np.inf)
    assert -1 < lower < 0 and upper == 2.8


def test_any_combination_is_covered_given_that_a_term_of_two_columns_passed():
    rng, truth = np.random.default_rng(0), np.array([1.0, 1.0, 0.1])
    covariance = np.array([[1.0, 1.2, 0.2], [1.2, 4.0, 0.4], [0.2, 0.4, 0.25]])
    draws = rng.multivariate_normal(truth, covariance, 80_000)
    statistics = np.sum(draws[:, 1:] @ np.linalg.inv(covariance[1:, 1:]) * draws[:, 1:], axis=1)
    weights, covered = np.array([[0, 1.0, 0], [0, 0, 1], [1, 1, -1]]), []
    for params, statistic in zip(draws[statistics > 9], statistics[statistics > 9], strict=True):
        threshold = Threshold(np.array([1, 2]), 9 / statistic, 0.0)
        limits = threshold.limits(params, covariance, weights, 0.2, np.inf)
        reach = stats.norm.isf(0.1) * np.sqrt(np.diag(weights @ covariance @ weights.T))
        usual = np.column_stack([weights @ params - reach, weights @ params + reach])
        lower, upper = np.where(np.isnan(limits), usual, limits).T
        covered.append((lower < weights @ truth) & (weights @ truth < upper))
    assert len(covered) > 1000
    assert_allclose(np.mean(covered, axis=0), 0.82, atol=0.045)


@pytest.mark.parametrize("cov_type", [None, "robust"])
def test_a_weak_modifier_has_the_truncated_interval(results, cov_type):
    error = results.standard_errors(cov_type)["a:x1"]
    z = results.params["a:x1"] / error
    cutoff = z * stats.norm.isf(0.05 / 4 / 2) / stats.norm.isf(results.evidence.pvalue["x1"] / 2)
    found = results.conf_int(0.1, cov_type=cov_type).loc["a:x1"] / error
    assert_allclose(found, by_search(z, -cutoff, cutoff, 0.1), atol=0.002)
    assert found[0] < z - 1.8


def test_a_clear_modifier_and_the_main_effect_keep_their_intervals(results):
    assert_allclose(results.conf_int().loc["a:x2"], plain(results, "a:x2"), rtol=1e-4)
    assert_allclose(results.conf_int().loc["a"], plain(results, "a"))


def test_a_selected_modifier_has_one_pvalue(results):
    adjusted = results.evidence["adjusted_pvalue"]
    assert_allclose(results.pvalues[["a:x1", "a:x2"]], adjusted[["x1", "x2"]])
    lines = [line.split() for line in str(results.summary()).splitlines()]
    (row,), (tested,) = ([line for line in lines if line[:1] == [n]] for n in ("a:x1", "x1"))
    assert row[4] == f"{adjusted['x1']:.3f}" and tested[3:] == [row[4], "yes", "yes"]
    assert_allclose(np.array(row[5:], float), results.conf_int().loc["a:x1"], atol=1e-4)
    for text in (" ".join(str(results.summary()).split()), results.report().as_html()):
        assert text.count("may include 0") == 1 and not re.search("ignor.{1,9}selection", text)


def test_terms_that_passed_no_threshold_are_left_alone():
    data = cohort(SLOPES)
    always = written(data).fit_adaptive(unpenalized=["x1"], flexible=False)
    assert_allclose(always.conf_int().loc["a:x1"], plain(always, "a:x1"))
    assert always.pvalues["a:x1"] == pytest.approx(2 * stats.norm.sf(always.tvalues["a:x1"]))
    data["y"] += data["a"] * data["x1"] * data["x3"]
    crossed = written(data).fit_adaptive()
    assert {"x1", "x3", "x1:x3"} <= set(crossed.selected_modifiers)
    for term in ("a:x1", "a:x3"):
        assert_allclose(crossed.conf_int().loc[term], plain(crossed, term))
    published = written(cohort(SLOPES)).fit(0.01)
    assert_allclose(published.conf_int().loc["a:x1"], plain(published, "a:x1"))


def test_a_level_is_truncated_where_its_factor_would_not_have_passed():
    data = cohort([0.0])
    data["g"] = np.random.default_rng(1).choice(list("pqr"), len(data))
    data["y"] += 0.7 * data["a"] * (data["g"] == "r")
    found, names = written(data, "g").fit_adaptive(flexible=False), ["a:g[T.q]", "a:g[T.r]"]
    assert found.selected_modifiers == ["g"]
    assert_allclose(found.pvalues[names], found.evidence["adjusted_pvalue"]["g"])
    estimates, covariance = found.params[names].to_numpy(), found.cov_params().loc[names, names]
    error, precision = found.bse[names[1]], np.linalg.inv(covariance)
    z, share = estimates[1] / error, np.log(0.05 / 2) / np.log(found.evidence["pvalue"]["g"])

    def margin(score):
        moved = estimates + covariance[names[1]].to_numpy() / error * (score - z)
        return moved @ precision @ moved - share * estimates @ precision @ estimates

    expected = by_search(z, optimize.brentq(margin, -z, 0), optimize.brentq(margin, 0, z))
    assert_allclose(found.conf_int().loc[names[1]] / error, expected, atol=0.002)
    assert found.conf_int().loc[names[1], 0] < plain(found, names[1])[0] - 0.05 * error


def test_clusters_use_t():
    data = cohort(SLOPES).assign(clinic=lambda d: d["id"] % 25)
    found = written(data, cluster="clinic").fit_adaptive(flexible=False)
    law, z = stats.t(found._fitted.df), found.tvalues["a:x1"]
    cutoff = z * law.isf(0.05 / 4 / 2) / law.isf(found.evidence["pvalue"]["x1"] / 2)
    expected = found.bse["a:x1"] * by_search(z, -cutoff, cutoff, law=law)
    assert_allclose(found.conf_int().loc["a:x1"], expected, atol=2e-4)


def test_imputations_that_agree_give_the_intervals_of_one(results):
    formula, frames = "y ~ a * (x0 + x1 + x2 + x3)", [cohort(SLOPES)] * 2
    found = fit_imputed(formula, "id", frames, time="visit", treatment="a", flexible=False)
    pd.testing.assert_frame_equal(found.conf_int(), results.conf_int(), rtol=1e-5)


def test_results_without_rows_have_the_same_intervals(results):
    results.save(file := io.BytesIO(), remove_data=True)
    loaded = SNMMPenalizedGResults.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(loaded.summary_frame(), results.summary_frame())


@pytest.mark.parametrize("link", ["identity", "log"])
def test_the_band_along_a_weak_modifier_is_conditional(link):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data, scale = cohort([0.0, 0.27]), np.log if link == "log" else np.array
    if link == "log":
        data["y"] = np.exp(data["y"] / 4)
    found = model(data, "y ~ a * (x0 + x1)", link=link).fit_adaptive(flexible=False)
    figure = found.plot_effects("x1")
    band = figure.axes[0].collections[0].get_paths()[0].vertices
    pyplot.close(figure)
    last = band[:, 0].max()
    test = found.t_test(f"a + {last} * a:x1")
    z, error = found.tvalues["a:x1"], test.sd.item()
    covariance = found.cov_params().loc["a:x1", ["a", "a:x1"]] @ [1, last]
    # For each standard error that the effect moves, the slope moves by their correlation.
    correlation, score = covariance / (error * found.bse["a:x1"]), test.tvalue.item()
    cutoff = z * stats.norm.isf(0.05 / 2 / 2) / stats.norm.isf(found.evidence.pvalue["x1"] / 2)
    expected = by_search(score, *(score + (np.array([-cutoff, cutoff]) - z) / correlation))
    ends = scale(band[band[:, 0] == last, 1]) / error
    assert_allclose([ends.min(), ends.max()], expected, atol=0.002)
    assert ends.min() < score - 2


@pytest.mark.simulations
def test_weak_modifiers_are_covered_once_selected():
    slopes, covered = np.array([0.14, 0.14, -0.14, 0, 0, 0, 0, 0]), []
    for seed in range(300):
        found = written(cohort(slopes, seed)).fit_adaptive(flexible=False)
        for name in found.selected_modifiers:
            lower, upper = found.conf_int().loc[f"a:{name}"]
            covered.append(lower < slopes[int(name[1:])] < upper)
    assert len(covered) > 100 and np.mean(covered) > 0.9
