"""Other libraries' objects work as their own documentation says."""

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod.cov_struct import Autoregressive

from penalizedg import SNMMPenalizedG
from penalizedg._utils.replicate import replicate

from ...helpers import assert_same_fit
from ..common import CLEAN, DATA, doubted, plain

POLARS = pl.from_pandas(DATA)
ARMS = DATA.assign(a=pd.Categorical.from_codes(DATA["a"], ["old", "new"]))


@pytest.fixture(autouse=True)
def _without_a_cluster():
    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        yield


def enum(values, labels):
    return pl.Series([labels[value] for value in values], dtype=pl.Enum(labels))


def test_polars_enum_keeps_its_order_as_treatment_and_time():
    arrays = (DATA["y"], DATA[["sex", "age", "x"]], DATA["id"])
    time = enum(DATA["visit"], ["screening", "early", "mid", "late"])
    found = SNMMPenalizedG(
        *arrays, treatment=enum(DATA["a"], ["old", "new"]), time=time, cov_struct="ar1"
    )
    assert_same_fit(found.fit(0), CLEAN)
    assert_same_fit(plain(POLARS.with_columns(visit=time)), CLEAN)


def test_polars_subset_nested_columns_and_long_ids_with_a_null():
    ids = pl.Series([None, *(10**17 + DATA["id"][1:])])
    data = POLARS.with_columns(id=ids, both=pl.struct("x", "k"), many=pl.concat_list("x", "k"))
    assert_same_fit(plain(data, subset=data["k"] > 0), plain(DATA[1:].query("k > 0")))


@pytest.mark.parametrize("role", ["groups", "time", "weights"])
def test_one_column_frame_is_aligned_by_index(role):
    data = DATA.assign(groups=DATA["id"], time=DATA["visit"], weights=1 + DATA["id"] % 3)
    shuffled = data[[role]].sample(frac=1, random_state=0)
    assert_same_fit(plain(data, **{role: shuffled}), plain(data, **{role: role}))


def lacking_categories(data, cuts):
    pieces = [data.iloc[start:stop] for start, stop in cuts]
    pieces = [dask.delayed(p.assign(a=p["a"].cat.remove_unused_categories())) for p in pieces]
    lazy = dd.from_delayed(pieces, meta=data.iloc[:0], verify_meta=False)
    return lazy.assign(a=lazy["a"].cat.as_unknown())


def test_dask_partitions_that_lack_a_category():
    data, treated = ARMS.sort_values("a", ascending=False), DATA["a"].sum()
    assert_same_fit(plain(lacking_categories(data, [(0, 50), (50, 250), (250, None)])), CLEAN)
    doubted("do not settle their order", lacking_categories(data, [(0, treated), (treated, None)]))


@pytest.mark.parametrize(
    "distance",
    [lambda s, t: np.sqrt(np.abs(s - t)).sum(), lambda s, t: min(np.abs(s - t).sum(), 2)],
    ids=["root", "capped"],
)
def test_dist_func_gives_the_correlation_of_every_pair(distance):
    struct = Autoregressive(distance, grid=False)
    results = plain(DATA, cov_struct=struct, propensity_scores=0.5)
    times = np.arange(4.0)[:, None]
    gaps = np.array([[distance(s, t) for s in times] for t in times])
    weighting = np.kron(np.eye(80), np.linalg.inv(results.cov_struct.dep_params**gaps))
    exog = results.model.exog
    instruments = np.hstack([exog[:, :4], exog[:, :4] * (DATA[["a"]].to_numpy() - 0.5)])
    left = instruments.T @ weighting
    assert_allclose(results.params, np.linalg.solve(left @ exog, left @ DATA["y"]), atol=1e-5)
    assert not hasattr(results.cov_struct, "model")
    lazy = plain(dd.from_pandas(DATA, npartitions=1), cov_struct=struct, propensity_scores=0.5)
    assert_allclose(lazy.params, results.params)


def test_multiprocessing_backend_gives_the_serial_draws():
    def draws(n_jobs):
        return replicate(lambda rng: rng.random(), 95, "draws", 0, n_jobs, False)

    with joblib.parallel_config(backend="multiprocessing"):
        found = draws(2)
    assert found == draws(1)
