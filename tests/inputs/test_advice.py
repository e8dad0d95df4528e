"""A refusal's advice works when it is followed."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from penalizedg import SparseModifierWarning, add_lags

from ..decisions.common import model, study
from .common import DATA, treated, where


def test_text_gets_an_order_as_a_categorical():
    pain = DATA.grade.map({1: "none", 2: "low", 3: "medium", 4: "high"})
    with pytest.raises(ValueError, match="isin.*ordered categorical"):
        treated("pain >= 'medium'", model(DATA.assign(pain=pain)).fit(0))
    ordered = pain.astype(pd.CategoricalDtype(["none", "low", "medium", "high"], ordered=True))
    results = model(DATA.assign(pain=ordered)).fit(0)
    for text in ("pain >= 'medium'", "pain.isin(['medium', 'high'])"):
        assert treated(text, results) == where(DATA.grade >= 3)


def test_a_column_with_gaps_is_filled_with_the_last_value():
    data = DATA.assign(score=DATA.grade.mask(DATA.visit == 2))
    with pytest.raises(ValueError, match="'mine'.*missing values.*last value"):
        treated("score > 2", model(data).fit(0))
    data["score"] = data.groupby("id").score.ffill()
    assert treated("score > 2", model(data).fit(0)) == where(data.score > 2)


@pytest.mark.filterwarnings("ignore::penalizedg.InputWarning")
@pytest.mark.parametrize("method", ["fit", "fit_adaptive"])
def test_a_stray_arm_is_named_and_no_other_fit_is_advised(method):
    arms = DATA.a.map({0: "sham", 1: "stent"})
    with pytest.raises(ValueError, match="'#stent' in 1 of 240 rows.*set it to NaN") as caught:
        getattr(model(DATA.assign(a=arms.mask(DATA.index == 5, "#stent"))), method)()
    assert "fit_adaptive" not in str(caught.value)
    assert model(DATA.assign(a=arms.mask(DATA.index == 5))).fit(0).nobs == 239


def test_sustained_effects_by_time_skip_the_times_at_which_nobody_starts():
    data = study(300, 6)
    start = np.array([2, 4, 9])[data.id % 3]
    data["a"] = 1 * (data.visit >= start)
    data["y"] = data.id % 7 + 0.1 * data.z + data.a * data.visit
    results = model(data, "y ~ a", assume="parallel_trends").fit_adaptive()
    with pytest.warns(SparseModifierWarning, match="subgroup 0, 1, 3, 5, so the table leaves"):
        found = results.sustained_effects(2, by="visit", over="treated").effect
    assert found.index.tolist() == [(1, 2), (1, 4), (2, 2), (2, 4)]
    assert_allclose(found, [2, 4, 3, 5], atol=0.06)


def test_dates_as_text_are_read_or_ask_for_their_format():
    dates = pd.Series(pd.to_datetime(["2021-02-01", "2021-01-04", "2021-03-02"]))

    def earlier(times):
        frame = pd.DataFrame({"id": 0, "t": times, "v": [2, 1, 3]})
        return add_lags(frame, "v", groups="id", time="t", fill_value=0).v_lag1.tolist()

    with pytest.raises(ValueError, match="day or the month may come first.*'%d/%m/%Y'"):
        earlier(written := dates.dt.strftime("%d/%m/%Y"))
    assert earlier(pd.to_datetime(written, format="%d/%m/%Y")) == [1, 0, 2]
    for form in ("%d %b %Y", "%B %d, %Y", "%d-%b-%Y"):
        assert earlier(dates.dt.strftime(form)) == [1, 0, 2]
    with pytest.raises(ValueError, match="also '31 Feb 2021'"):
        earlier(["1 Feb 2021", "31 Feb 2021", "1 Mar 2021"])


@pytest.mark.parametrize(
    ("title", "sep", "options"), [("", ";", {"sep": ";"}), ("Trial,,,,\n", ",", {"skiprows": 1})]
)
def test_a_file_that_was_read_wrongly_says_how_to_read_it(title, sep, options):
    saved = title + DATA[["id", "visit", "y", "a", "x"]].to_csv(sep=sep, index=False)
    with pytest.raises(ValueError, match=f"read it with {next(iter(options))}="):
        model(pd.read_csv(io.StringIO(saved)), "y ~ a * x")
    assert model(pd.read_csv(io.StringIO(saved), **options), "y ~ a * x").fit(0).nobs == 240
