"""Dask input gives the in-memory fit."""

from functools import partial

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.linear_model import LogisticRegression
from statsmodels.genmod.cov_struct import Stationary

from penalizedg import simulation

from ...helpers import STRUCTURES, assert_same_fit, fit, model, panel

FORMULA = "y ~ a * (l1 + standardize(l2) + site) + bs(l3, df=4) + C(ward) + x1"
NO_CLUSTER = {"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def split(pieces):
    return dd.from_delayed([dask.delayed(piece) for piece in pieces], meta=pieces[0].iloc[:0])


@pytest.fixture(scope="module")
def frames():
    """Shuffled rows, split subjects, an empty partition, holes, and levels in one partition."""
    rng = np.random.default_rng(0)
    data = panel(150, 5, correlation=0.4).sample(frac=0.9, random_state=0)
    data["site"] = np.where(
        np.arange(len(data)) < 80, "alone", rng.choice(["east", "west"], len(data))
    )
    data["ward"] = np.where(data["id"] == 7, 0, 1 + data["id"] % 2)
    data["w"] = rng.uniform(0.5, 2, len(data))
    for name in ("y", "l3", "site"):
        data[name] = data[name].mask(rng.random(len(data)) < 0.03)
    return data, split([data.iloc[:100], data.iloc[:0], data.iloc[100:400], data.iloc[400:]])


@pytest.mark.parametrize("structure", STRUCTURES)
def test_cluster_matches_memory(client, frames, structure):
    expected, found = (fit(each, FORMULA, cov_struct=structure) for each in frames)
    assert_same_fit(found, expected, 1e-8)
    assert_frame_equal(found.params_path, expected.params_path, rtol=1e-8, atol=1e-8)
    assert str(found.summary()) == str(expected.summary())


def test_options_and_lazy_rows(client, frames):
    options = {"cov_struct": "ar1", "time": None, "weights": "w", "weighting": "sequential"}
    expected, found = (
        model(each, FORMULA.replace(" + C(ward)", ""), **options).fit(
            criterion="stepwise", cov_type="bias_reduced"
        )
        for each in frames
    )
    assert_same_fit(found, expected, 1e-8)
    assert isinstance(found.resid, dd.Series) and isinstance(found.get_effect(), dd.DataFrame)
    assert_series_equal(found.resid.compute().sort_index(), expected.resid.sort_index())
    assert_frame_equal(found.get_effect(average="treated"), expected.get_effect(average="treated"))
    assert_frame_equal(found.post_selection(), expected.post_selection())
    assert_frame_equal(found.balance(), expected.balance())
    found.save("fit.pkl")
    assert str(found.load("fit.pkl").summary()) == str(expected.summary())


@pytest.mark.parametrize("structure", STRUCTURES)
def test_more_partitions_than_subjects(structure):
    data = (
        panel(12, 2, correlation=0.0).assign(id=lambda d: "s" + d["id"].astype(str)).set_index("id")
    )
    with dask.config.set(NO_CLUSTER):
        lazy = dd.from_pandas(data, npartitions=16, sort=False)
        found, expected = (
            model(each, "y ~ a + l3", cov_struct=structure).fit() for each in (lazy, data)
        )
    assert_same_fit(found, expected, 1e-8)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"subset": [1, 2]}, "subset"),
        ({"spline_df": 3}, "spline_df"),
        ({"dep_data": "ward"}, "dep_data"),
        ({"propensity_model": LogisticRegression()}, "propensity_model"),
        ({"cov_struct": Stationary(grid=True)}, "Stationary"),
        ({"weights": np.ones(3)}, "weights must be the name"),
        ({"formula": "y ~ a * (l1 + I(l2 - l2.mean()))"}, "depends on the other rows"),
    ],
)
def test_unsupported_options_are_refused_by_name(frames, options, name):
    with dask.config.set(NO_CLUSTER), pytest.raises(ValueError, match=name):
        model(frames[1], **options)


def test_bootstrap_and_study_run_on_the_cluster(client, frames):
    results, design = fit(panel()), partial(simulation.standard, 100)
    with joblib.parallel_config(backend="dask"), get_task_stream() as stream:
        boot, study = results.bootstrap(20, rng=0), simulation.run_study(design, n_reps=20, rng=0)
    assert len(stream.data) >= 2
    assert_allclose(boot.params, results.bootstrap(20, rng=0).params, atol=1e-10)
    assert_allclose(study.params, simulation.run_study(design, n_reps=20, rng=0).params, atol=1e-10)
    with pytest.raises(ValueError, match="does not support bootstrap"):
        fit(frames[1]).bootstrap(5)
