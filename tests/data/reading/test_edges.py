"""Dates as text, frames of one column, stray text, and terms with an awkward name or basis."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from penalizedg import SNMMPenalizedG

from ...helpers import assert_same_fit
from ..common import CLEAN, DATA, plain

DATES = pd.Timestamp("2020-01-13") + pd.to_timedelta(DATA["visit"] ** 2 + DATA["id"], "D")


@pytest.mark.parametrize("form", ["%Y-%m-%d", " %Y/%m/%d", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%SZ"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_dates_with_the_year_first_are_times(form, dtype):
    assert_same_fit(
        plain(DATA, time=DATES.dt.strftime(form).astype(dtype)), plain(DATA, time=DATES)
    )


@pytest.mark.parametrize("stray", ["2020-02-30", "13/01/2020", "unknown"])
def test_a_stray_among_dates_or_labels_is_quoted(stray):
    for times in (DATES.astype(str), "V" + DATA["visit"].astype(str)):
        with pytest.raises(ValueError, match=stray):
            plain(DATA, time=times.mask(DATA.index == 200, stray))


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table, lambda d: d["v"][:, None]])
def test_one_column_is_that_column(table):
    given = {
        "groups": DATA["id"],
        "time": DATA["visit"],
        "treatment": DATA["a"],
        "weights": 1 + DATA["sex"],
        "offset": DATA["k"],
        "subset": DATA["id"] > 3,
        "propensity_scores": 0.5 + DATA["sex"] / 50,
    }
    tables = {role: table({"v": column.to_numpy()}) for role, column in given.items()}
    outside = {"years": table({"v": DATA["age"].to_numpy()})}
    found = plain(DATA, "y ~ a * (sex + years + x)", eval_env=outside, **tables)
    assert_same_fit(found, plain(DATA, **given))


@pytest.mark.parametrize("term", ["age", "bs(age, df=4)", "I(2 * age)", "I(age == 50)"])
@pytest.mark.parametrize("form", ["{}", "{},5"])
def test_the_value_that_is_no_number_is_quoted(term, form):
    data = DATA.assign(age=DATA["age"].map(form.format).mask(DATA.index == 200, "refused"))
    with pytest.raises(ValueError, match="such as 'refused'"):
        plain(data, f"y ~ a * x + {term}")


def test_it_is_quoted_from_a_row_that_is_left_out():
    data = pd.concat([pd.DataFrame({"y": ["mmHg"]}), DATA.astype({"y": str})], ignore_index=True)
    with pytest.raises(ValueError, match="'y' is text because of 'mmHg'"):
        plain(data)


def test_a_time_that_is_all_blank_leaves_no_rows():
    with pytest.raises(ValueError, match=r"no rows left.*'visit'"):
        plain(DATA.assign(visit=" "))


def test_a_covariate_may_be_called_intercept():
    data = DATA.rename(columns={"x": "Intercept"})
    results = plain(data, "y ~ a * (sex + age + Intercept)")
    assert_same_fit(results, CLEAN)
    assert results.params.index.is_unique
    assert_allclose(results.predict(data), CLEAN.predict(DATA))
    exog = data[["sex", "age", "Intercept"]]
    arrays = SNMMPenalizedG(data["y"], exog, data["id"], treatment=data["a"], cov_struct="ar1")
    assert_same_fit(arrays.fit(0), CLEAN)


@pytest.mark.parametrize(
    ("whole", "centred"),
    [
        ("cr(k, df=4)", "cr(k, df=3, constraints='center')"),
        ("bs(k, df=5, include_intercept=True)", "bs(k, df=4)"),
    ],
)
def test_a_spline_of_a_dose_may_span_the_constant(whole, centred):
    data = DATA.assign(y=DATA["y"] + np.sqrt(DATA["k"]))
    found, expected = (
        plain(data, f"y ~ {term} * sex + x", treatment="k").average_effect(compare=(9, 1))
        for term in (whole, centred)
    )
    assert_allclose(found[["effect", "std_err"]], expected[["effect", "std_err"]], rtol=1e-5)


@pytest.mark.parametrize("term", ["pd.cut(k, [-1, 3, 7, 12])", "I(k > 5)"])
def test_bands_of_a_dose_are_sent_to_a_column(term):
    with pytest.raises(ValueError, match="make them a column"):
        plain(DATA, f"y ~ {term} * x", treatment="k", eval_env={"pd": pd})
