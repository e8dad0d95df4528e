"""Clusters, weights and times get the reading that subjects and covariates get."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from penalizedg import InputWarning, SNMMPenalizedG, add_lags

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
