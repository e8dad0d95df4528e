"""Subgroups and tables read the values and the rows that the fit read."""

import decimal
import io

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from penalizedg import SNMMPenalizedGResults
from penalizedg._data.reading.cleaning import SAS_ZERO

from ...helpers import model, panel

FORMULA = "y ~ a * (l1 + l2) + ward"
DATA = panel().assign(
    l2=lambda d: d["l2"].round(2),
    site=lambda d: d["id"] % 3,
    ward=lambda d: np.where(d["id"] % 2, "east", "west"),
)
DATA["y"] += 3 * DATA["a"] * DATA["site"]
CLEAN = model(DATA, FORMULA).fit(0)
SYNCHRONOUS = {"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}


def assert_same_tables(found, by=("l1", "ward", "site")):
    assert_frame_equal(found.baseline_table(), CLEAN.baseline_table())
    for name in by:
        assert_frame_equal(found.average_effect(name), CLEAN.average_effect(name), atol=1e-7)


@pytest.mark.parametrize(
    "change",
    [
        {"l2": [decimal.Decimal(f"{value:.2f}") for value in DATA["l2"]]},
        {"l2": DATA["l2"].astype(object), "site": DATA["site"].astype(object)},
        {name: DATA[name].where(DATA[name] > 0, SAS_ZERO) for name in ("l1", "site")},
        {"ward": [f"{value}  ".encode() for value in DATA["ward"]]},
    ],
    ids=["decimal", "object", "sas zero", "bytes"],
)
def test_tables_see_the_cleaned_values(change):
    results = model(DATA.assign(**change), FORMULA).fit(0)
    assert_same_tables(results)
    assert "No subgroup effects" not in results.report().as_html()


def test_blank_text_is_no_subgroup():
    results = model(DATA.assign(site=DATA["site"].map({0: "u", 1: "v", 2: " "})), FORMULA).fit(0)
    with pytest.raises(ValueError, match="missing in 160"):
        results.average_effect("site")


def test_later_edits_reach_no_table():
    data, outside = DATA.drop(columns="l2"), DATA["l2"].to_numpy(copy=True)
    results = model(data, FORMULA, eval_env={"l2": outside}).fit(0)
    outside *= 100
    data.loc[:, "site"], data["late"] = 0, data["l1"]
    assert_same_tables(results)
    with pytest.raises(ValueError, match="made after the model"):
        results.average_effect("late")


def test_a_file_keeps_the_time_and_no_column_that_the_model_lacks():
    CLEAN.save(file := io.BytesIO())
    loaded = SNMMPenalizedGResults.load(io.BytesIO(file.getvalue()))
    assert_same_tables(loaded, ["ward", "visit"])
    assert b"site" not in file.getvalue()


def reshuffled(draw):
    """A frame that, like a merged one, gives its rows in another order at each computation."""
    pieces = [DATA.iloc[k::3] for k in range(3)]
    return dd.from_map(draw, pieces, meta=DATA.iloc[:0])


@pytest.mark.parametrize("time", ["visit", None])
def test_dask_rows_are_matched_whatever_order_they_come_in(time):
    with dask.config.set(SYNCHRONOUS):
        lazy = reshuffled(lambda piece: piece.sample(frac=1))
        assert_same_tables(model(lazy, FORMULA, time=time).fit(0))


def test_dask_rows_that_have_changed_are_refused():
    with dask.config.set(SYNCHRONOUS):
        results = model(reshuffled(lambda piece: piece.sample(frac=0.8)), FORMULA).fit(0)
        with pytest.raises(ValueError, match="no longer gives the rows"):
            results.average_effect("site")
