"""Every argument reads a column, or a list of them, in the same ways."""

import dask
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from penalizedg import SNMMPenalizedG, add_lags, fit_imputed
from penalizedg._attendance.endings import death_flags
from penalizedg._questions.effects.groupings import Grouping, cross
from penalizedg._utils.partitions import Partitions

from ..decisions.common import model, study
from .common import DATA, RESULTS, on_dask, treated

SEVERAL = {
    "an Index": lambda names: DATA[names].columns,
    "an array": np.array,
    "keys": lambda names: dict.fromkeys(names).keys(),
    "a frame": lambda names: DATA[names],
    "polars": lambda names: pl.from_pandas(DATA[names]),
    "Series": lambda names: [DATA[name] for name in names],
    "one-column frames": lambda names: [DATA[[name]] for name in names],
}


@pytest.mark.parametrize("form", SEVERAL.values(), ids=SEVERAL)
def test_lists_of_columns(form):
    def both(call, names):
        assert_frame_equal(call(form(names)), call(names))

    both(lambda given: RESULTS.sensitivity(benchmark=given), ["x", "z"])
    both(lambda given: add_lags(DATA, given, groups="id", time="visit"), ["x", "ward"])
    both(RESULTS.average_effect, ["g", "smoker"])
    with pytest.raises(ValueError, match="by names the outcome"):
        RESULTS.average_effect(form(["y"]))


def test_repeats_tell_a_column_from_a_list_of_names():
    for values in (pd.Index(DATA.ward), DATA.ward.tolist()):
        assert_allclose(RESULTS.average_effect(values), RESULTS.average_effect("ward"))
    found = RESULTS.sensitivity(benchmark=pd.Series(["z"], name="term"))
    assert_frame_equal(found, RESULTS.sensitivity(benchmark="z"))


def test_a_cost_is_read_back_only_from_the_column_that_it_was():
    data = DATA.assign(fee=150.0 * DATA.grade, share=DATA.grade / 2)
    results = model(data).fit(0)
    expected = 1 * (results.params["a"] + results.params["a:x"] * data.x > data.share)
    with pytest.raises(ValueError, match="Add them to the data as a column"):
        results.treatment_rule(1, cost=data.fee / 300).assign(data)
    for cost in ("share", data[["share"]]):
        rule = results.treatment_rule(1, cost=cost)
        assert rule.assign(data).tolist() == expected.tolist()
    other = data.assign(share=data.share.astype("category").mask(data.index == 0), left=1)
    found = rule.assign(other.astype({"left": "Int64"}), "left")
    assert found.isna().tolist() == (data.index == 0).tolist() and (found == expected)[1:].all()


@pytest.mark.parametrize(
    "values",
    [
        [b"N", b"Y ", b" ", None],
        pd.Categorical([b"no", b"YES", b"no", None]),
        [16.0**-65, 1.0, 0.0, np.nan],
        ["0.0", "1.0", "\xa0", None],
        pd.array([False, True, False, None], "bool[pyarrow]"),
    ],
)
def test_deaths_as_files_hold_them(values):
    assert death_flags(pd.DataFrame({"d": values}), "d").tolist() == [False, True, False, False]


def test_a_death_given_as_a_series_is_still_too_late_for_a_strategy():
    data = DATA.assign(died=(DATA.visit == 3) & (DATA.g == 1))
    with pytest.raises(ValueError, match="'died', this visit's death"):
        treated("not died", model(data, death=data.died).fit(0))


def test_subgroups_by_a_series_after_surv():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": np.arange(200) % 2, "age": rng.uniform(40, 80, 200)})
    data = data.assign(t=rng.uniform(0.1, 3, 200), dead=rng.random(200) < 0.7, old=data.age > 60)
    results = SNMMPenalizedG.from_formula("Surv(t, dead) ~ a", data=data, period=1).fit(0)
    with pytest.raises(ValueError, match="a Series with the data's index"):
        results.average_effect(data.old.to_numpy())
    assert_allclose(results.average_effect(data.age[::-1] > 60), results.average_effect("old"))


def test_crossed_subgroups_do_not_overflow_and_have_a_limit():
    codes = np.random.default_rng(0).integers(50, size=(15, 3000))

    def crossed(rows):
        return cross(
            [Grouping(k, [*range(50)], Partitions([c[:rows]])) for k, c in enumerate(codes)]
        )

    index, found = crossed(20)
    assert index[found.parts[0]].tolist() == list(map(tuple, codes[:, :20].T))
    with pytest.raises(ValueError, match="over 2,500 subgroups"):
        crossed(3000)


@pytest.mark.parametrize(
    ("step", "gap"), [("6M", 1), ("6M", np.timedelta64(6, "M")), ("2W", "14 days"), ("5Y", 1)]
)
def test_a_gap_counts_whole_periods(step, gap):
    times = pd.period_range("2019-02-04", periods=5, freq=step)[[0, 1, 3, 4]]
    frame = pd.DataFrame({"id": 1, "t": times, "v": [1.0, 2, 3, 4]})
    found = add_lags(frame, "v", groups="id", time="t", max_gap=gap)
    assert_allclose(found.v_lag1, [np.nan, 1, np.nan, 3])


def imputed(data, formula="y ~ a * x + z"):
    options = {"time": "visit", "treatment": "a", "flexible": False, "history": False}
    return fit_imputed(formula, "id", data, n_imputations=2, rng=0, **options)


def test_the_frame_with_its_gaps_is_left_out_wherever_it_comes():
    frames = {k: DATA.assign(z=DATA.z + k * DATA.smoker) for k in (1, 2)}
    gappy = DATA.assign(z=DATA.z.mask(DATA.smoker == 1))
    found = imputed({(1,): frames[1], (0,): gappy, (2,): frames[2]})
    assert_allclose(found.params, imputed(frames).params)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("jitter", [0, 0.1])
def test_a_lags_gaps_are_imputed_except_before_the_first_visit(first, jitter):
    data, rng = study(100, 4), np.random.default_rng(1)
    data["z"] = data.z.mask(rng.random(400) < 0.55)
    data["visit"] = data.visit + jitter * rng.random(100)[data.id]
    data = add_lags(data, "z", groups="id", time="visit")
    assert imputed(data[data.visit >= first], "y ~ a + x + z_lag1").nobs == 300


def test_a_lag_of_a_baseline_that_most_lack_and_one_across_a_long_wait():
    data = study(100, 5)
    data["z"] = data.z.mask((data.visit == 0) & (data.id < 75))
    data = data[(data.visit != 3) | (data.id >= 20)]
    data = add_lags(data, "z", groups="id", time="visit", max_gap=1).query("visit > 0")
    data["z_lag1"] = data.z_lag1.mask((data.visit == 2) & (data.id % 5 == 0))
    assert imputed(data, "y ~ a + x + z_lag1").nobs == len(data) - 20


def test_individual_effects_with_a_curve_on_dask():
    data, new = study(200, 3, effect=lambda d: 1 + d.x**2), {"x": [-1.0, 0.5]}
    with dask.config.set(scheduler="synchronous"):
        lazy = model(on_dask(data)).fit_adaptive(history=False).individual_effects(new)
    expected = model(data).fit_adaptive(history=False).individual_effects(new)
    assert_allclose(lazy, expected, atol=1e-5)


def test_a_strategy_cannot_read_how_follow_up_ended():
    data = pd.DataFrame({"a": np.arange(200) % 2, "t": np.linspace(0.2, 3, 200), "entry": 0.1})
    data["status"] = np.arange(200) % 3
    formula = "Surv(entry, entry + t, status == 2) ~ a"
    results = SNMMPenalizedG.from_formula(formula, data=data, period=1).fit(0)
    for strategy in ("t > 1", "status == 0", "time_at_risk < 1", lambda rows: rows.t > 1):
        with pytest.raises(ValueError, match="this visit's outcome"):
            treated(strategy, results)
    assert set(treated("entry > 0", results)) == set(data.index)
