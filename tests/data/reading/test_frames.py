"""Frames as people have them give the same fit as the clean frame."""

import io
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from penalizedg import simulation

from ...helpers import COVARIATES, FORMULA, STRUCTURES, assert_same_fit, fit, gappy, model, panel
from ...oracle import Oracle

CLEAN = gappy()
EXPECTED = {structure: fit(CLEAN, cov_struct=structure) for structure in STRUCTURES}
START = pd.Timestamp("2021-03-12")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=20)


def shuffled(data, seed=0):
    return data.sample(frac=1, random_state=seed)


UNTIDY = {
    "shuffled": shuffled,
    "text ids": lambda d: d.assign(id="p" + d["id"].astype(str)),
    "categorical ids": lambda d: d.assign(id=pd.Categorical(d["id"], range(400, -1, -1))),
    "huge ids": lambda d: d.assign(id=2**60 - d["id"]),
    "duplicate index": lambda d: shuffled(d).set_axis([7] * len(d)),
    "multiindex": lambda d: shuffled(d).set_index(["id", "visit"]),
    "time from 1980": lambda d: d.assign(visit=d["visit"] + 1980),
    "float times": lambda d: d.assign(visit=d["visit"] * 0.25 + 0.1),
    "dates": lambda d: d.assign(visit=START + pd.to_timedelta(d["visit"], "W")),
    "zoned dates": lambda d: d.assign(
        visit=(START + pd.to_timedelta(d["visit"], "D")).dt.tz_localize("America/Montreal")
    ),
    "date objects": lambda d: d.assign(visit=(START + pd.to_timedelta(d["visit"], "D")).dt.date),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "booleans": lambda d: d.astype({"a": bool, "l1": "boolean"}),
    "treatment 1/2": lambda d: d.assign(a=d["a"] + 1),
    "treatment labels": lambda d: d.assign(a=d["a"].map({0: "control", 1: "drug"})),
    "unused categories": lambda d: d.assign(
        a=pd.Categorical(d["a"].map({0: "z", 1: "b"}), ["n", "z", "b"])
    ),
    "polars": lambda d: pl.from_pandas(shuffled(d)),
    "unused column missing": lambda d: d.assign(other=np.nan),
}


@pytest.mark.parametrize("structure", ["ar1", "unstructured"])
@pytest.mark.parametrize("change", UNTIDY)
def test_untidy_frame_gives_the_clean_fit(change, structure):
    results = fit(UNTIDY[change](CLEAN), cov_struct=structure)
    assert_same_fit(results, EXPECTED[structure], 1e-6)
    assert list(results.params.index) == list(EXPECTED[structure].params.index)


@seeded
@given(st.integers(0, 2**31), st.sampled_from(STRUCTURES), st.sampled_from([int, str, float]))
def test_any_row_order_and_any_labels(seed, structure, kind):
    labels = np.random.default_rng(seed).permutation(10_000)
    data = shuffled(CLEAN.assign(id=labels[CLEAN["id"]].astype(kind)), seed)
    results, expected = fit(data, cov_struct=structure), EXPECTED[structure]
    assert_same_fit(results, expected)
    for name in ("resid", "fittedvalues", "propensity_scores"):
        assert_series_equal(getattr(results, name), getattr(expected, name)[data.index], atol=1e-6)


@seeded
@given(
    st.lists(
        st.sampled_from(["Float64", "float64[pyarrow]", object, float]), min_size=9, max_size=9
    )
)
def test_any_dtypes(dtypes):
    data = CLEAN.astype(dict(zip(CLEAN.columns, dtypes, strict=True)))
    assert_same_fit(fit(data, cov_struct="ar1"), EXPECTED["ar1"])


@settings(seeded, max_examples=60)
@given(
    st.sampled_from(["y", *COVARIATES]),
    st.sampled_from([1e-4, 0.37, 1, -12.0, 1e5]),
    st.sampled_from([0, -3.5, 1e4, 1e9]),
    st.sampled_from(STRUCTURES),
    st.sampled_from(["dric", "wald", "stepwise"]),
)
def test_any_units_and_origin(column, factor, shift, structure, criterion):
    moved = CLEAN.assign(**{column: CLEAN[column] * factor + shift})
    # Adding 1e9 rounds the values, so the comparison is with the same rounded values.
    rounded = CLEAN.assign(**{column: (moved[column] - shift) / factor})
    found, expected = (
        model(d, cov_struct=structure).fit(n_pen_wt=25, criterion=criterion)
        for d in (moved, rounded)
    )
    assert found.selected_modifiers == expected.selected_modifiers == ["l1", "l2"]
    assert_allclose(found.dric_path["n_selected"], expected.dric_path["n_selected"])
    slopes = [*COVARIATES, *(f"a:{name}" for name in COVARIATES)]
    rescale = [
        factor if column == "y" else 1 / factor if name.endswith(column) else 1 for name in slopes
    ]
    assert_allclose(found.params[slopes], expected.params[slopes] * rescale, rtol=1e-7)
    assert_allclose(found.bse[slopes], expected.bse[slopes] * np.abs(rescale), rtol=1e-7)
    unit = factor if column == "y" else 1
    assert_allclose(found.get_effect()["effect"], expected.get_effect()["effect"] * unit, rtol=1e-6)
    assert found.dric == pytest.approx(expected.dric + np.log(unit**2))


def test_columns_as_series_and_arrays():
    data = CLEAN.drop(columns=["id", "visit"])
    as_series = fit(
        data, groups=shuffled(CLEAN["id"]), time=shuffled(CLEAN["visit"], 1), cov_struct="ar1"
    )
    as_arrays = fit(
        data,
        groups=CLEAN["id"].to_numpy(),
        time=list(CLEAN["visit"]),
        treatment=CLEAN["a"],
        cov_struct="ar1",
    )
    assert_same_fit(as_series, EXPECTED["ar1"])
    assert_same_fit(as_arrays, EXPECTED["ar1"])


def test_subset_as_booleans_or_labels():
    inside = CLEAN["id"] % 5 > 0
    expected = fit(CLEAN[inside], cov_struct="ar1")
    for subset in (inside, shuffled(inside), inside.to_numpy(), CLEAN.index[inside]):
        assert_same_fit(fit(CLEAN, subset=subset, cov_struct="ar1"), expected)


def test_quoted_names():
    data = CLEAN.rename(columns={"y": "débit sanguin", "a": "on drug", "l2": "âge (ans)"})
    results = fit(data, 'Q("débit sanguin") ~ Q("on drug") * (l1 + Q("âge (ans)") + l3 + x1 + x2)')
    assert_same_fit(results, EXPECTED["independence"])
    assert "âge (ans)" in results.selected_modifiers[1]


@pytest.mark.parametrize("time", ["visit", None])
@pytest.mark.parametrize("structure", ["ar1", "unstructured"])
@pytest.mark.parametrize("dtype", [float, "Float64"])
def test_missing_values_share_one_mask_and_leave_gaps(structure, time, dtype):
    data = panel(150, 5, correlation=0.4).assign(z=lambda d: d["x1"] ** 2).astype(dtype)
    rng = np.random.default_rng(0)
    for name in ("y", "a", "l2", "z"):
        data.loc[rng.random(len(data)) < 0.06, name] = None
    complete = data.dropna()
    options = {"cov_struct": structure, "propensity": "l1 + l2 + z", "dropout": False}
    results = fit(data, time=time, **options)
    assert_same_fit(results, fit(complete, **options))
    assert results.resid.index.equals(complete.index)
    assert f"{len(data) - len(complete)} for a missing value" in str(results.summary())
    with pytest.raises(ValueError, match="'y' is missing"):
        fit(data, missing="raise")


def test_row_where_a_transform_is_undefined_counts_as_missing():
    formula = FORMULA + " + np.log(x1 + 2)"
    assert_same_fit(fit(CLEAN, formula), fit(CLEAN[CLEAN["x1"] > -2], formula))


def test_redundant_columns_are_dropped_as_in_r_and_named():
    data = CLEAN.assign(not_l1=1 - CLEAN["l1"], one=7)
    results = fit(data, FORMULA + " + not_l1 + one")
    assert_same_fit(results, EXPECTED["independence"])
    text = str(results.summary())
    assert "treatment-free model, and left out: not_l1, one" in text
    assert "propensity model, and left out: not_l1, one" in text


def test_spline_beside_its_linear_term():
    both = fit(CLEAN, "y ~ a * (l1 + l2) + l3 + cr(l3, df=4)", dropout=False)
    alone = fit(CLEAN, "y ~ a * (l1 + l2) + cr(l3, df=4)", dropout=False)
    assert_allclose(both.blip_params, alone.blip_params, atol=1e-7)
    assert "left out: cr(l3, df=4)[2], cr(l3, df=4)[3]" in " ".join(str(both.summary()).split())


@pytest.mark.parametrize("values", [("control", "drug"), (False, True), (1, 2)])
def test_summary_names_the_reference(values):
    text = str(fit(CLEAN.assign(a=CLEAN["a"].map(dict(enumerate(values))))).summary())
    assert text.split("Reference level:")[1].split()[0] == str(values[0])


def test_frame_is_unchanged_and_later_edits_do_not_reach_the_fit():
    data = CLEAN.astype(float).assign(p=0.5, w=1.0)
    before = data.copy()
    fitted = model(data, cov_struct="ar1", propensity_scores="p", weights="w")
    first = fitted.fit(0)
    assert_frame_equal(data, before)
    data.iloc[:, :] = 0.25
    assert_same_fit(fitted.fit(0), first)


def test_one_row_per_subject():
    data = panel(400, 1)
    expected = Oracle(data, COVARIATES, "independence").algorithm_1(0)
    for structure in STRUCTURES:
        assert_allclose(model(data, cov_struct=structure).fit(0).params, expected, atol=1e-8)


def test_decimal_commas_are_refused_until_read_as_numbers():
    text = CLEAN.to_csv(index=False, sep=";", decimal=",")
    with pytest.raises(ValueError, match="text"):
        fit(pd.read_csv(io.StringIO(text), sep=";"))
    assert_same_fit(
        fit(pd.read_csv(io.StringIO(text), sep=";", decimal=",")), EXPECTED["independence"]
    )


def test_a_formula_may_have_more_terms_than_the_recursion_limit_allows():
    limit, sample = sys.getrecursionlimit(), simulation.high_dimension(150, 700, rng=0)
    formula = sample.formula.replace("a * (", "a + (")
    assert len(sample.model(formula=formula).exog_names) == 702
    assert sys.getrecursionlimit() == limit
