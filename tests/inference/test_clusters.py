"""Subjects nested in clusters."""

import pickle
from contextlib import suppress

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

from benchmarks.validation.studies import clinics
from penalizedg import SNMMPenalizedG, SparseModifierWarning

from ..helpers import model, panel

FORMULA = "y ~ a * (x1 + x2 + x4) + x3"
DATA = clinics(16, np.random.default_rng(0)).data.query("id < 200")
SYNCHRONOUS = {"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}


@pytest.mark.parametrize(
    "options", [{"cov_struct": "ar1"}, {"propensity_model": LogisticRegression()}]
)
def test_clusters_of_one_subject_change_nothing(options):
    found, expected = (
        model(DATA, FORMULA, cluster=cluster, **options).fit_adaptive()
        for cluster in (-DATA["id"], None)
    )
    assert str(found.summary()) == str(expected.summary())
    assert_frame_equal(found.bootstrap(2, rng=0).params, expected.bootstrap(2, rng=0).params)


def test_the_covariance_is_that_of_leaving_each_cluster_out():
    def fitted(data, **options):
        return model(data, FORMULA, propensity_scores=0.5, **options).fit(
            0, cov_type="bias_reduced"
        )

    results = fitted(DATA, cluster="clinic")
    moves = np.array([fitted(DATA[DATA["clinic"] != k]).params - results.params for k in range(16)])
    assert_allclose(results.cov_params(), moves.T @ moves, rtol=1e-5, atol=1e-9)
    sizes = DATA["clinic"].value_counts()
    df = sizes.sum() ** 2 / (sizes**2).sum() - 1
    assert_allclose(results.pvalues, 2 * stats.t.sf(results.tvalues.abs(), df))
    assert_allclose(results.t_test("a:x2 = 0").pvalue, results.pvalues["a:x2"])
    assert_allclose(results.wald_test_terms().table.loc["a:x2", "pvalue"], results.pvalues["a:x2"])


def test_under_independence_a_cluster_is_one_long_subject():
    nested = model(DATA, FORMULA, cluster="clinic").fit(0)
    long = model(DATA, FORMULA, groups="clinic", time=None).fit(0)
    assert_allclose(nested.cov_params(), long.cov_params(), atol=1e-12)
    columns = ["effect", "std_err", "lower"]
    for options in ({}, {"over": "overlap"}, {"by": "visit"}):
        assert_frame_equal(*(fit.average_effect(**options)[columns] for fit in (nested, long)))


def test_the_working_correlation_and_the_lags_stay_within_subjects():
    nested, plain = (
        model(DATA, FORMULA, cov_struct="exchangeable", cluster=c).fit(0) for c in ("clinic", None)
    )
    assert_allclose(nested.params, plain.params)
    found, expected = (fit.delayed_effects(1).average_effect() for fit in (nested, plain))
    assert_allclose(found["effect"], expected["effect"])
    assert found["std_err"][0] > 1.3 * expected["std_err"][0]
    assert "Clusters: 16" in " ".join(str(pickle.loads(pickle.dumps(nested)).summary()).split())
    assert "16 such clusters" in nested.report().methods


def test_more_candidates_than_clusters():
    noise = {f"z{k}": np.random.default_rng(k).normal(size=len(DATA)) for k in range(20)}
    data = DATA.assign(**noise, y=DATA["y"] + DATA["a"] * DATA["x2"])
    results = model(data, f"{FORMULA} + a * ({' + '.join(noise)})", cluster="clinic").fit_adaptive()
    assert results.selected_modifiers == ["x2"]


@pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
def test_folds_and_resamples_take_whole_clusters():
    """Treatment is by clinic, so a neighbour from one's own clinic would give it away."""
    data = DATA.assign(a=DATA["clinic"] % 2)
    options = {"propensity": "x4", "propensity_model": KNeighborsClassifier(30)}
    with pytest.raises(ValueError, match="separates"):
        model(data, "y ~ a + x1", **options).fit(0)
    scores = model(data, "y ~ a + x1", cluster="clinic", **options).fit(0).propensity_scores
    assert (scores - data["a"]).abs().max() == 1
    results = model(DATA, FORMULA, cluster="clinic").fit(0)
    assert results.bootstrap(60, rng=0).params["a"].std() == pytest.approx(
        results.bse["a"], rel=0.3
    )


def test_arrays_large_chunks_and_dask_agree():
    data = clinics(80, np.random.default_rng(1)).data
    expected = model(data, FORMULA, cluster="clinic").fit_adaptive()
    arrays = SNMMPenalizedG(
        data["y"],
        data[["x1", "x2", "x4", "x3"]],
        data["id"],
        treatment=data["a"],
        modifiers=["x1", "x2", "x4"],
        cluster=data["clinic"],
    )
    assert_allclose(arrays.fit_adaptive().bse, expected.bse)
    with dask.config.set(SYNCHRONOUS):
        lazy = dd.from_pandas(data.assign(half=data["id"] % 2), 3)
        found = model(lazy, FORMULA, cluster="clinic").fit_adaptive()
        assert_allclose(
            found.average_effect("half"), expected.average_effect(data["id"] % 2), rtol=1e-6
        )


def test_a_subject_in_two_clusters_is_named():
    data = DATA.assign(clinic=DATA["clinic"].mask((DATA["id"] == 41) & (DATA["visit"] == 2), 99))
    for frame in (data, dd.from_pandas(data, 3)):
        with dask.config.set(SYNCHRONOUS), pytest.raises(ValueError, match="Subject 41 .*99"):
            model(frame, FORMULA, cluster="clinic")


def test_few_clusters_are_warned_of():
    with pytest.warns(SparseModifierWarning, match="only 4 clusters"):
        model(DATA, FORMULA, cluster=DATA["clinic"] % 4).fit_adaptive()
    with pytest.raises(ValueError, match="one value"):
        model(DATA, FORMULA, cluster=np.ones(len(DATA))).fit()


@pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
def test_a_cluster_covariate_that_few_clusters_carry_does_not_sharpen_the_other_tests():
    """Without a modifier a statistic has a mean of about 1, or 1.2 as F with 11 clusters."""
    statistics, data = [], panel(180, 3)
    for rng in map(np.random.default_rng, range(40)):
        site = data["id"] // 15
        own = {f"w{k}": rng.normal(size=12)[site] for k in range(3)}
        noise = 0.6 * rng.normal(size=12)[site] + rng.normal(size=len(data))
        trial = data.assign(a=site % 2, y=noise, site=site, **own)
        with suppress(ValueError):  # three such covariates can separate twelve clusters
            found = model(trial, "y ~ a * (x1 + x2 + w0 + w1 + w2)", cluster="site").fit_adaptive()
            statistics += found.evidence.loc[["x1", "x2"], "statistic"].tolist()
    assert len(statistics) > 60 and np.mean(statistics) < 1.5
