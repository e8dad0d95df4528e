"""Imputing one frame: against the fit to the data before the gaps were made, and its edges."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from penalizedg import add_lags, fit_imputed

from ..helpers import model
from .common import FORMULA, by_outcome, completed, study


def imputed(data, formula=FORMULA, **options):
    return fit_imputed(
        formula, "id", data, **{"time": "visit", "n_imputations": 3, **options}, rng=0
    )


def frames_of(results):
    return [each.source.frames.parts[0] for each in results._analysis.versions]


@pytest.fixture(scope="module")
def large():
    return study(2000)


@pytest.mark.parametrize("kind", ["number", "indicator", "factor", "baseline", "transformed"])
def test_the_average_and_the_modification_are_kept(large, kind):
    """To about two standard errors of the whole data's. Dropping the rows is far off."""
    data = large.copy()
    if kind == "baseline":
        data["z"] = data.groupby("id")["z"].transform("first")
    elif kind != "number" and kind != "transformed":
        data["z"] = 1.0 * (data["z"].abs() < 0.5 if kind == "factor" else data["z"] > 0)
    data["y"] += (data["z"] - large["z"]) * (1 + 0.5 * data["a"])
    gaps = by_outcome(data)
    term, name = {"factor": ("z", "z[T.middle]"), "transformed": ("np.log(z)",) * 2}.get(kind, "zz")
    if kind == "factor":
        data["z"] = pd.cut(large["z"], [-9, -0.5, 0.5, 9], labels=["low", "middle", "high"])
    elif kind == "transformed":
        data["z"] = np.exp(data["z"])
    elif kind == "baseline":
        gaps = gaps.groupby(data["id"]).transform("first")
    formula, options = f"y ~ a * ({term} + x + b)", {"cov_struct": "exchangeable"}
    whole = model(data, formula, **options).fit_adaptive()
    data["z"] = data["z"].mask(gaps)
    found = imputed(data, formula, n_imputations=10, **options)
    dropped = model(data, formula, missing="drop").fit_adaptive()
    average, slope = whole.average_effect().iloc[0], f"a:{name}"
    assert found.selected_modifiers == [term] and found.nobs == len(data)
    assert abs(found.average_effect()["effect"].item() - average.effect) < 2 * average.std_err
    assert abs(found.params[slope] - whole.params[slope]) < 2 * whole.bse[slope]
    if kind != "baseline":
        assert abs(dropped.average_effect()["effect"].item() - average.effect) > 4 * average.std_err


def test_a_curve_is_kept(large):
    data = large.assign(z=large["z"].mask(np.random.default_rng(0).random(len(large)) < 0.4))
    found = imputed(data, "bent ~ a * (z + x + b)")
    assert found.selected_modifiers == ["z", "curve(z)"]
    assert_allclose(found.get_effect({"z": [-1.5, 0, 1.5]})["effect"], [2.25, 0, 2.25], atol=0.25)


def test_each_unit_gets_one_value_and_known_values_stand():
    data = study()
    data["size"], data["flag"] = data["school"] % 7 * 1.5, (data["x"] > 0).astype("boolean")
    whole, before = data.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    data.loc[data["school"] % 5 == 0, "size"] = np.nan
    data.loc[(data["id"] % 4 == 0) | (data["visit"] > 0), "b"] = np.nan
    data.loc[data["visit"] == 0, "y"] = np.nan  # the only rows that record b are not used
    data.loc[data.index % 3 == 0, ["g", "flag"]] = None
    given, formula = data.copy(), "y ~ a * (z + g + flag + b + size)"
    found = imputed(data, formula, cluster="school")
    assert found.nobs == 600 and list(found.sample_flow().index) == ["given", "missing y", "used"]
    for frame in frames_of(found):
        used, known = frame[data["visit"] > 0], (data["visit"] > 0) & (data["id"] % 4 > 0)
        assert used.groupby(data["id"])["b"].nunique().eq(1).all()
        assert used.groupby(data["school"])["size"].nunique().eq(1).all()
        assert frame["b"][known].equals(whole["b"][known]) and frame["y"].equals(data["y"])
        assert frame["g"][data["g"].notna()].equals(data["g"].dropna())
    pd.testing.assert_frame_equal(data, given)
    assert np.array_equal(np.random.get_state()[1], before)  # noqa: NPY002
    again = imputed(data.sample(frac=1, random_state=0), formula, cluster="school")
    assert_allclose(again.params, found.params, atol=1e-9)


def test_other_visits_are_used():
    data = study()
    stable = data["b"] + 0.1 * data["z"]
    gaps = data.index % 3 == 0
    found = imputed(data.assign(s=stable.mask(gaps)), "count ~ a * s", link="log")
    assert np.corrcoef(frames_of(found)[0]["s"][gaps], stable[gaps])[0, 1] > 0.95


def test_treatments_and_lags_without_a_visit_are_not_imputed():
    data = study()
    data.loc[data.index % 8 == 2, "a"] = np.nan
    data.loc[data.index % 5 == 0, "z"] = np.nan
    data = add_lags(data, ["a", "z"], groups="id", time="visit")
    data["before"] = data.groupby("id")["x"].shift()
    assert imputed(data, "y ~ a * (z + z_lag1)").nobs == 500
    assert imputed(data, "y ~ a * (z + before)").nobs == 500
    assert imputed(data, "y ~ a * (z + a_lag1)").nobs == 400


def test_progress_is_shown_on_request(capsys):
    data = study()
    data.loc[::5, "z"] = np.nan
    methods = imputed(data).report().methods
    assert "Gaps in z were" in methods and "predictive mean matching" in methods
    assert capsys.readouterr() == ("", "")
    imputed(data, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: [d], "at least 2"),
        (lambda d: [d, d[d["id"] != 7]], "same subjects.*subject 7"),
        (lambda d: [d, d.assign(visit=2 * d["visit"])], "times of the visits"),
        (lambda d: [d, d, d.assign(y=d["y"] + (d["id"] == 3))], r"outcome 'y'.*data\[2\].*ject 3"),
        (lambda d: [d, d.assign(a=1 - d["a"])], "treatment 'a' differs"),
        (lambda d: [d, d.assign(z=d["z"].mask(d["id"] == 0))], "4 row.*because of 'z'"),
        (lambda d: [d, d.drop(columns="x")], r"data\[1\].*'x'"),
        (lambda d: [d, d.assign(g=1.0)], "'g' holds text in some"),
        (lambda d: d.assign(z=np.nan), "'z' has no value at all"),
        (lambda d: d.assign(z=d["z"].where(d["a"] == 0)), "where a is 1.*nothing to impute"),
    ],
)
def test_bad_data_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        imputed(make(study()))


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="n_imputations must be a whole number, 2 or more"):
        imputed(study(), n_imputations=1)
    with pytest.raises(TypeError, match="unexpected keyword argument 'pen_wt'"):
        imputed(completed(2), pen_wt=0)
