"""The unit of max_gap, the type of fill_value, and the number of lags."""

import numpy as np
import pandas as pd
import pytest

from penalizedg import InputWarning, add_lags
from penalizedg._data.lags import read_max_gap
from penalizedg._data.reading.times import as_times, unit_among

from .common import DATA, plain

STEPS = [0, 1, 3, 4]


def periods(freq):
    return pd.period_range("2020-10-05", periods=5, freq=freq)[STEPS]


def lagged(times=STEPS, values=(1, 2, 3, 4), **options):
    data = pd.DataFrame({"id": 1, "t": times, "x": values})
    return add_lags(data, "x", groups="id", time="t", **options)["x_lag1"]


@pytest.mark.parametrize(
    ("times", "max_gap"),
    [
        (periods("M"), 1),
        (periods("M"), np.timedelta64(1, "M")),
        (periods("Q"), np.timedelta64(3, "M")),
        (periods("Y"), np.timedelta64(1, "Y")),
        (periods("W"), pd.Timedelta(days=7)),
        (periods("h"), "90min"),
        (periods("2D"), "2 days"),
        (periods("M").to_timestamp().astype(str), "31 days"),
    ],
)
def test_max_gap_is_read_in_the_unit_of_the_time(times, max_gap):
    assert lagged(times, max_gap=max_gap).fillna(0).tolist() == [0, 1, 0, 3]


@pytest.mark.parametrize(
    ("times", "max_gap"),
    [
        (periods("M"), pd.Timedelta(days=31)),
        (periods("M").to_timestamp(), np.timedelta64(1, "M")),
        (periods("D").to_timestamp(), "1"),
        (periods("D").to_timestamp(), np.timedelta64(1)),
        (["V0", "V1", "V3", "V4"], "7 days"),
    ],
)
def test_a_max_gap_that_cannot_be_converted_is_refused(times, max_gap):
    with pytest.raises(ValueError, match="max_gap"):
        lagged(times, max_gap=max_gap)


def test_a_max_gap_of_doubtful_unit_is_named():
    with pytest.warns(InputWarning, match="only if they are days"):
        lagged(max_gap=pd.Timedelta(days=365))
    with pytest.warns(InputWarning, match="every lag is missing"):
        lagged(periods("M").to_timestamp(), max_gap=1)


def test_a_fit_keeps_the_unit_of_its_time():
    weeks = pd.Series(pd.period_range("2020", periods=4, freq="W")[DATA["visit"]])
    assert read_max_gap("14 days", plain(DATA, time=weeks)._analysis.source.time_unit) == 2
    assert unit_among([DATA["x"], weeks.astype(str), weeks], as_times(weeks)) == weeks.dtype


@pytest.mark.parametrize(
    ("dtype", "fill"),
    [
        *((dtype, 5.5) for dtype in ("int64", "Int64", "int64[pyarrow]", "bool", "boolean")),
        *(("uint8", -1), ("Int8", 999), ("float32", 0.1), ("bool", 0), ("Int64", "none")),
        *(("category", "none"), ("category", 9), ("string", 0), ("string", "none")),
    ],
)
def test_the_fill_is_kept_exactly(dtype, fill):
    values = pd.Series([1, 0, 1, 1]).astype(dtype)
    found = lagged(values=values, fill_value=fill)
    assert found.tolist() == [fill, *values.tolist()[:3]]
    if dtype not in ("category", "string") and fill != "none":
        assert pd.api.types.is_numeric_dtype(found)


@pytest.mark.parametrize(("values", "fill"), [(periods("D").to_timestamp(), 0), (STEPS, [0])])
def test_a_fill_that_cannot_fit_is_named(values, fill):
    with pytest.raises(ValueError, match="fill_value"):
        lagged(values=values, fill_value=fill)


def test_absurd_lags_are_refused(monkeypatch):
    for lags in (365, range(1, 10**12)):
        with pytest.raises(ValueError, match="lags"):
            lagged(lags=lags)
    assert len(lagged(lags=6)) == 4
    monkeypatch.setattr("penalizedg._data.lags.max_design_bytes", lambda: 10)
    with pytest.raises(ValueError, match="memory"):
        lagged()
