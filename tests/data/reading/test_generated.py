"""Generated frames give the clean fit or a named error, and generated indexes survive a file."""

import datetime
import io
import warnings

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal, assert_index_equal

from penalizedg import InputWarning, SNMMPenalizedGResults
from penalizedg._storage.encoding import decode_index

from ...helpers import assert_same_fit
from ..common import CLEAN, DATA, clinic, plain

seeded = settings(derandomize=True, database=None, deadline=None)
START = pd.Timestamp("2021-03-12")


def cast(*dtypes):
    return [lambda column, dtype=dtype: column.astype(dtype) for dtype in dtypes]


def as_text(*patterns):
    return [lambda column, pattern=pattern: column.map(pattern.format) for pattern in patterns]


def days(column):
    return START + pd.to_timedelta(column, "D")


def labelled(column):
    return column.map({0: "no", 1: "yes"})


REAL = cast(float, "Float64", "float64[pyarrow]", object)
WHOLE = REAL + cast("uint8", "Int16", "int64[pyarrow]", "float32")
TWO_VALUED = [
    *WHOLE,
    *cast(bool, "boolean", "category"),
    labelled,
    lambda column: labelled(column).astype("string[pyarrow]"),
    lambda column: labelled(column).map(str.encode),
    lambda column: pd.Categorical.from_codes(column + 1, ["unused", "z", "b"]),
]
SAME_MEANING = {
    "id": [*WHOLE, *cast("category"), *as_text("P{}", " {:04} "), lambda column: 2**60 - column],
    "visit": [
        *WHOLE,
        *as_text("V{}"),
        days,
        lambda column: days(column).dt.date,
        lambda column: days(column).dt.tz_localize("America/Montreal"),
        lambda column: pd.to_timedelta(column, "h"),
        lambda column: days(column).astype(str),
        lambda column: pd.Categorical.from_codes(column, list("zyxw"), ordered=True),
    ],
    "a": TWO_VALUED,
    "sex": TWO_VALUED,
    "age": WHOLE,
    "x": REAL,
    "y": REAL,
}
AMBIGUOUS = [
    *((name, change) for name in ("age", "x", "y") for change in as_text("{}", "{} kg")),
    *((name, lambda column: column.mask(column.index < 9, -99)) for name in ("age", "sex", "y")),
    ("age", days),
    ("age", lambda column: days(column).astype(str)),
    ("visit", lambda column: days(column).dt.strftime("%d/%m/%Y")),
    ("id", lambda column: column.astype(object).mask(column.index % 2 == 0, column.astype(str))),
]
CONTAINERS = [
    lambda data: data,
    lambda data: data.set_axis([0] * len(data)),
    lambda data: data.set_index(["id", "visit"]),
    lambda data: {name: column.array for name, column in data.items()},
    pl.from_pandas,
]


@settings(seeded, max_examples=100)
@given(
    st.fixed_dictionaries({name: st.sampled_from(each) for name, each in SAME_MEANING.items()}),
    st.none() | st.sampled_from(AMBIGUOUS),
    st.sampled_from(CONTAINERS),
    st.integers(0, 2**31),
)
def test_any_frame_gives_the_clean_fit_or_names_the_column(changes, ambiguous, contain, seed):
    changes = changes | dict([ambiguous] if ambiguous else [])
    data = DATA.assign(**{name: change(DATA[name]) for name, change in changes.items()})
    data = data.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    before = data.copy()
    if ambiguous is None:
        assert_same_fit(plain(contain(data)), CLEAN, 1e-6)
    else:
        # polars has no column of both numbers and text.
        given = data if ambiguous[0] == "id" else contain(data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", InputWarning)
            with pytest.raises((ValueError, InputWarning), match=f"^'{ambiguous[0]}' "):
                plain(given)
    assert_frame_equal(data, before)


SMALL = clinic(15, 3)
ROWS = np.arange(len(SMALL))


def dateutil_zones():
    """pandas 2 cannot make an index in the named zones of a newer dateutil."""
    try:
        pd.date_range(START, periods=2, tz="dateutil/Europe/Paris")
    except AttributeError:
        return []
    return ["dateutil/Europe/Paris"]


ZONES = st.sampled_from(
    [
        None,
        "UTC",
        "Asia/Kolkata",
        *dateutil_zones(),
        dateutil.tz.tzutc(),
        dateutil.tz.tzoffset("CET", 3600),
        datetime.timezone(datetime.timedelta(hours=-3.5), "NST"),
    ]
)
FLAT = st.one_of(
    st.builds(
        lambda zone, unit: pd.date_range(START, periods=len(ROWS), freq="13h", tz=zone, unit=unit),
        ZONES,
        st.sampled_from(["s", "us", "ns"]),
    ),
    st.sampled_from(
        [
            pd.RangeIndex(5, 5 + 2 * len(ROWS), 2),
            pd.Index(ROWS / 4),
            pd.Index([f"é{k}" for k in ROWS]),
            pd.Index([None, *(2**60 + ROWS[1:]).tolist()], dtype="Int64"),
            pd.Index(days(ROWS).date),
            pd.to_timedelta(ROWS, "h"),
            pd.period_range("2020Q1", periods=len(ROWS), freq="Q"),
            pd.interval_range(0, len(ROWS)),
            pd.CategoricalIndex(pd.cut(ROWS, 3)),
        ]
    ),
)


@settings(seeded, max_examples=40)
@given(FLAT | st.lists(FLAT, min_size=2, max_size=2).map(pd.MultiIndex.from_arrays))
def test_any_index_survives_a_file(index):
    plain(SMALL.set_axis(index), "y ~ a + x", cov_struct=None).save(file := io.BytesIO())
    found = SNMMPenalizedGResults.load(io.BytesIO(file.getvalue())).resid.index
    for level in range(index.nlevels):
        ours, theirs = found.get_level_values(level), index.get_level_values(level)
        if isinstance(theirs, pd.DatetimeIndex):  # a zone may come back as another class
            assert [*map(pd.Timestamp.isoformat, ours)] == [*map(pd.Timestamp.isoformat, theirs)]
        else:
            assert_index_equal(ours, theirs)


@pytest.mark.parametrize(
    ("saved", "offset"),
    [
        ("tzfile('/usr/share/zoneinfo/Europe/Paris')", "+01:00"),
        ("tzfile('Europe/Paris')", "+01:00"),
        ("tzoffset('IST', 19800)", "+05:30"),
        ("pytz.FixedOffset(-210)", "-03:30"),
        ("tzutc()", "+00:00"),
        ("tzfile('/elsewhere/unknown')", "+00:00"),
    ],
)
def test_zones_as_format_1_wrote_them(saved, offset):
    (found,) = decode_index("zoned", [pd.DatetimeIndex([START]), saved])
    assert found == START.tz_localize("UTC") and found.isoformat().endswith(offset)
