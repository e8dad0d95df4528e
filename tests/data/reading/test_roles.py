"""Clusters, weights and times get the reading that subjects and covariates get."""

import datetime
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from penalizedg import InputWarning, SNMMPenalizedG, SparseModifierWarning, add_lags

from ...helpers import model
from ..common import DATA, doubts, plain

SITES = DATA.assign(site=DATA.id // 4, w=1.0 + DATA.id % 3)
NUMBER = SITES.site.astype(str)


@pytest.mark.parametrize(
    ("site", "words"),
    [
        (np.where(DATA.id % 2, "Clinic ", "clinic ") + NUMBER, "count as different clusters"),
        (np.where(DATA.id % 2, "0", "") + NUMBER, "count as different clusters"),
        (NUMBER.mask(SITES.site == 3, "n/a"), "count as one cluster"),
        (SITES.site * 4 + 2.0**54, "merged clusters"),
    ],
)
def test_doubtful_clusters(site, words):
    data = SITES.assign(site=site)
    (doubt,) = doubts(data, cluster="site")
    assert doubt.startswith("'site'") and words in doubt
    assert doubts(SITES.assign(site="Clinic " + NUMBER), cluster="site") == []


def test_doubtful_clusters_on_dask():
    data = SITES.assign(site=np.where(DATA.id % 2, "Clinic ", "clinic ") + NUMBER)
    (doubt,) = doubts(dd.from_pandas(data, npartitions=3), cluster="site")
    assert "different clusters" in doubt


def test_a_cluster_as_a_number_and_as_text():
    with pytest.raises(ValueError, match="same cluster as a number and as text"):
        plain(SITES.assign(site=SITES.site.astype(object).mask(DATA.id == 5, "1")), cluster="site")


@pytest.mark.parametrize("listed", [["site"], ("site", "id"), [SITES.site, SITES.id]])
def test_a_list_of_columns(listed):
    with pytest.raises(ValueError, match="cluster takes one column.*give the widest"):
        plain(SITES, cluster=listed)
    with pytest.raises(ValueError, match="groups takes one column.*ngroup"):
        add_lags(SITES, "x", groups=listed)


def test_weights_in_another_order():
    backwards, expected = SITES[["w"]][::-1], plain(SITES, "y ~ a * x", weights="w").params
    assert_allclose(plain(SITES, "y ~ a * x", weights=backwards).params, expected)

    def fit(groups, weights):
        y, x, a = SITES[["y", "x", "a"]].to_numpy().T
        options = {"treatment": a, "weights": weights, "cov_struct": "ar1"}
        return SNMMPenalizedG(y, x, groups, **options).fit(0).params

    assert_allclose(fit(SITES.id, backwards), expected)
    assert_allclose(fit(SITES.id.to_numpy(), backwards.sort_index()), expected)
    with pytest.warns(InputWarning, match=r"index of weights.*weights.sort_index\(\)"):
        fit(SITES.id.to_numpy(), backwards)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("visit", "y ~ a * x"),
        ("w", "y ~ a * x"),
        ("x", "y ~ a * Q('x')"),
        ("age", "y ~ a * np.log(age)"),
        ("age", "y ~ a * I(2 * age)"),
        ("sex", "y ~ a * I(sex == 1)"),
    ],
)
def test_a_row_of_units_is_quoted(name, formula):
    data = pd.concat([pd.DataFrame({name: ["unit"]}), SITES.astype({name: str})], ignore_index=True)
    with pytest.raises(ValueError, match=f"'{name}' is text because of 'unit'") as caught:
        plain(data, formula, weights="w", treatment="a")
    assert "such as" not in str(caught.value)


def test_one_cluster_has_no_standard_error():
    data = SITES.assign(site=DATA.id // 7, half=DATA.id // 42)
    by_subject = plain(data.assign(site=DATA.id // 14)).average_effect("site")
    results = plain(data, cluster="site")
    with pytest.warns(SparseModifierWarning, match="no standard error.*more than 3 clusters"):
        table = results.average_effect(DATA.id // 14)
    assert_allclose(table.effect, by_subject.effect)
    assert table[["std_err", "lower", "upper", "pvalue"]].isna().all(axis=None)
    assert results.average_effect("half").notna().all(axis=None)


def test_a_thin_level_of_a_candidate_borrows_from_the_others():
    assert plain(DATA).average_effect("age").notna().all(axis=None)


def test_messages_count_clusters():
    data = SITES.assign(site=DATA.id // 21)
    with pytest.raises(ValueError, match=r"Too few clusters.*there are 4"):
        model(data, "y ~ a * x", cluster="site").fit(criterion="wald")


def test_a_label_reaches_a_column_whose_name_has_a_colon():
    exog = DATA[["x", "age"]].set_axis(["waist:hip", "age in years"], axis=1)
    results = SNMMPenalizedG(DATA.y, exog, DATA.id, treatment=DATA.a).fit(0)
    text = str(results.summary(labels={"waist:hip": "Ratio", "age in years": "Age", "hip": "?"}))
    assert "a \N{MULTIPLICATION SIGN} Ratio" in text and "a \N{MULTIPLICATION SIGN} Age" in text


def test_dates_are_saved_by_number():
    days = pd.Timestamp("1969-12-01") + pd.to_timedelta(30 * DATA.visit + DATA.id % 2, "D")
    results = plain(DATA.assign(visit=days.dt.date).set_index(days.dt.date.rename(None)))
    saved = pickle.dumps(results)
    loaded = pickle.loads(saved)
    assert len(saved) < 1.2 * len(pickle.dumps(plain(DATA.assign(visit=days).set_index(days))))
    assert {type(day) for day in loaded.resid.index} == {datetime.date}
    assert_series_equal(loaded.resid, results.resid)
    assert_frame_equal(loaded.average_effect("visit"), results.average_effect("visit"))
