"""Sustained effects against simulations' truths, and their errors against derivatives."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.validation.decisions import starting, switching, true_sustained
from penalizedg import ExtrapolationWarning, InputWarning, PropensityScoreWarning

from ..decisions.common import model, study


def assert_near(table, truth, most=0.06):
    assert np.all(np.abs(table.effect - truth) < 3 * table.std_err), table
    assert table.std_err.max() < most


@pytest.mark.parametrize("generator", [switching, starting])
@pytest.mark.parametrize("method", ["fit", "fit_adaptive"])
def test_the_effects_are_the_true_ones(generator, method):
    sample = generator(4000, 0)
    unpenalized = {"pen_wt": 0} if method == "fit" else {}
    results = getattr(model(sample.data, sample.formula), method)(**unpenalized)
    table = results.sustained_effects(3)
    assert table.index.tolist() == [1, 2, 3]
    assert_near(table, true_sustained(sample.data))
    if generator is switching:
        assert_allclose(table.iloc[:1], results.average_effect())
    else:
        assert "use sustained_effects()" in " ".join(results.summary().as_text().split())


@pytest.mark.parametrize("generator", [switching, starting])
def test_the_errors_are_from_the_derivatives_in_each_clusters_weight(generator):
    sample = generator(120, 0)
    data = sample.data.assign(w=1.0 + sample.data.id % 3, site=sample.data.id // 10)

    def table(weights):
        results = model(data, sample.formula, weights=weights, cluster="site").fit(pen_wt=0)
        return results.sustained_effects(3)

    found = table(data.w)
    moves = [table(data.w * (1 + 1e-6 * (data.site == k))).effect - found.effect for k in range(12)]
    assert_allclose(found.std_err, np.linalg.norm(moves, axis=0) / 1e-6, rtol=1e-4)


def test_arms_under_the_log_link():
    data, rng = study(3000, 4), np.random.default_rng(1)
    data["arm"] = rng.integers(3, size=len(data))
    data["last"] = data.groupby("id").arm.shift(fill_value=0)
    data["y"] = rng.poisson(3 * np.exp(0.2 * data.z + 0.1 * data.arm * (1 + data["last"])))
    data["a"] = pd.Categorical.from_codes(data.arm, ["none", "low", "high"])
    table = model(data, "y ~ a * C(last) + z", link="log").fit(pen_wt=0).sustained_effects(2)
    assert table.index.tolist()[2:] == [(2, "a[T.low]"), (2, "a[T.high]")]
    assert_near(table.assign(effect=np.log(table.effect)).loc[2], [0.2, 0.6])


def test_it_may_be_the_reference_that_never_stops():
    sample = starting(300, 0)
    tables = [
        model(sample.data.assign(a=a), sample.formula).fit(pen_wt=0).sustained_effects(2)
        for a in (sample.data.a, 1 - sample.data.a)
    ]
    assert_allclose(tables[0][["effect", "std_err"]], tables[1][["effect", "std_err"]] * [-1, 1])


def constant_starts():
    """Starts whose effect is the number of visits since, for everyone."""
    data = starting(5000, 0).data
    data["y"] += data.groupby("id").a.cumsum().pipe(lambda k: k - (1 + 0.5 * data.b) * np.sqrt(k))
    return data.assign(last=data.groupby("id").a.shift(fill_value=0))


def test_a_start_in_a_gap_or_before_entry_is_not_dated():
    data = constant_starts()
    data = data[np.random.default_rng(1).random(len(data)) < 0.7]
    table = model(data, "y ~ a + x + b").fit(pen_wt=0).sustained_effects(2, max_gap=1)
    assert_near(table, [1, 2])


@pytest.mark.filterwarnings("ignore::penalizedg.OverlapWarning")
def test_those_who_had_started_before_the_study_are_not_new():
    data = constant_starts().query("visit > 1")
    with pytest.warns(InputWarning, match="may have started earlier"):
        assert_near(model(data, "y ~ a + x + b").fit(pen_wt=0).sustained_effects(2), [1, 2], 0.08)
    results = model(data, "y ~ a * last + x + b").fit_adaptive()
    assert_near(results.sustained_effects(2), [1, 2], 0.08)


@pytest.mark.filterwarnings("ignore::penalizedg.PropensityScoreWarning")
def test_a_course_that_nobody_follows_is_warned_of():
    data = study(300, 4)
    data["a"] *= data.groupby("id").a.cumsum() <= 2
    results = model(data).fit(pen_wt=0)
    results.sustained_effects(2)
    with pytest.warns(ExtrapolationWarning, match="Nobody had 'a' at 1 for 3 visits in a row"):
        results.sustained_effects(3)


def test_a_missing_last_treatment_is_warned_of():
    data = switching(500, 0).data
    data["a"] = data.a.mask(data.visit % 2 == 1, data["last"])
    with pytest.warns(PropensityScoreWarning, match="follows the earlier"):
        model(data, "y ~ a * x").fit(pen_wt=0).sustained_effects(2)


@pytest.mark.parametrize("generator", [switching, starting])
def test_dask_gives_the_same_table(generator):
    sample = generator(100, 0)
    frames = (sample.data, dd.from_pandas(sample.data, npartitions=2))
    assert_allclose(*(model(f, sample.formula).fit(pen_wt=0).sustained_effects(2) for f in frames))


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {"visits": 0}, "visits must be a whole number"),
        ({}, {"visits": 4}, "no subject has more than 3"),
        ({}, {"visits": 2, "max_gap": 0.5}, "in a row within max_gap"),
        ({"a": lambda d: d.a + d.z**2}, {"visits": 2}, "is a dose"),
        ({"a": lambda d: d.g}, {"visits": 2}, "never changes"),
    ],
)
def test_refusals(changes, arguments, message):
    with pytest.raises(ValueError, match=message):
        model(study().assign(**changes)).fit(pen_wt=0).sustained_effects(**arguments)


@pytest.mark.parametrize("candidate", [True, False])
def test_subgroups_have_their_own_sustained_effects(candidate):
    data = study(2500, 3, effect=lambda d: 1 + d.g)
    data["y"] += 2 * data.g * data.groupby("id").a.shift(fill_value=0)
    results = model(data, "y ~ a * (x + g) + z" if candidate else "y ~ a * x + z").fit(pen_wt=0)
    table = results.sustained_effects(2, by="g", alpha=0.5)
    assert table.index.tolist() == [(1, 0), (1, 1), (2, 0), (2, 1)]
    assert_near(table, [1, 2, 1, 4], 0.12)
    assert_allclose(table.upper - table.effect, 0.675 * table.std_err, rtol=0.01)


def test_the_treated_have_their_own_sustained_effects():
    data = study(4000, 2)
    table = model(data).fit_adaptive().sustained_effects(2, over="treated")
    assert_near(table, [data.effect[data.a == 1].mean(), 1], 0.08)


def test_the_times_show_skipped_visits():
    data = constant_starts()
    results = model(data[np.random.default_rng(1).random(len(data)) < 0.7], "y ~ a + x + b").fit(0)
    assert_allclose(results.sustained_effects(2), results.sustained_effects(2, max_gap=1))


@pytest.mark.filterwarnings("ignore::penalizedg.OverlapWarning")
def test_a_lag_filled_with_0_does_not_hide_earlier_starts():
    data = constant_starts().query("visit > 1")
    results = model(data.assign(last=data["last"] * (data.visit > 2)), "y ~ a + last + x + b").fit(
        0
    )
    with pytest.warns(InputWarning, match="may have started earlier"):
        assert_near(results.sustained_effects(2), [1, 2], 0.08)
