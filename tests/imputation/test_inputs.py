"""Frames from other imputers in every form, and gaps that are easily misjudged."""

from itertools import cycle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.imputation.mice import MICEData

from penalizedg import InputWarning, dropout_weights, fit_imputed
from penalizedg._imputation.sources import read_frames
from penalizedg._utils import limits

from ..helpers import model
from .common import by_outcome, completed, study

FORMULA = "y ~ a * (z + b)"


def imputed(data, formula=FORMULA, **options):
    options = {"time": "visit", "n_imputations": 3, "rng": 0, **options}
    return fit_imputed(formula, "id", data, **options)


def stacked(frames, name, first=1):
    numbered = [frame.assign(**{name: k}) for k, frame in enumerate(frames, first)]
    return pd.concat(numbered, ignore_index=True)


def refilled(frames):
    frame = frames[0].copy()
    for each in frames:
        frame.loc[:, "z"] = each["z"]
        yield frame


def with_original(frames):
    return [frames[0].assign(z=frames[0]["z"].where(frames[0]["z"] == frames[1]["z"])), *frames]


FORMS = {
    "mice": lambda frames: stacked(frames, ".imp"),
    "with the original": lambda frames: stacked(with_original(frames), "_mi_m", 0),
    "in the index": lambda frames: pd.concat(frames, keys=range(3), names=["_Imputation_"]),
    "grouped": lambda frames: stacked(frames, "draw", 0).groupby("draw"),
    "refilled": refilled,
    "endless": cycle,
}


@pytest.fixture(scope="module")
def listed():
    return imputed(completed(3)).summary_frame()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_lists_fit(listed, form):
    pd.testing.assert_frame_equal(
        imputed(FORMS[form](completed(3)), time=None).summary_frame(), listed
    )


def test_an_iterator_is_read_to_its_end_or_to_the_limit():
    assert len(read_frames(iter([study(5)] * 22), None)) == 22
    with pytest.raises(ValueError, match="not ended after 1,000 frames"):
        imputed(cycle([study(5)]), n_imputations=None)


def test_statsmodels_imputer_is_cycled():
    data = study()[["id", "visit", "y", "a", "z", "b"]]
    found = imputed(MICEData(data.assign(z=data["z"].mask(data.index % 3 == 0))))
    assert found.nobs == 800 and found.summary_frame().loc["z", "fmi"] > 0


@pytest.mark.parametrize("time", ["visit", None])
def test_an_unnamed_stack_is_refused(time):
    with pytest.raises(ValueError, match=r"Every visit is in the data 4 times.*groupby"):
        imputed(pd.concat(with_original(completed(3)), ignore_index=True), time=time)


def test_any_number_of_jobs_gives_the_same_numbers():
    data = study()
    data.loc[::4, "z"], data.loc[data["id"] % 5 == 0, "b"] = np.nan, np.nan
    options = {"n_imputations": 5, "cov_struct": "exchangeable"}
    one, several = (imputed(data, "bent ~ a * (z + b)", n_jobs=k, **options) for k in (1, 3))
    assert one.summary_frame().equals(several.summary_frame())
    assert one.average_effect().equals(several.average_effect())


def test_a_covariate_of_the_early_visits_is_not_drawn_wild():
    """Among the donors, the visit is collinear with the time and with its own bends."""
    data = study(600)
    whole = model(data, FORMULA + " + visit").fit_adaptive()
    early = data.assign(z=data["z"].mask(data["visit"] > 1))
    found, names = imputed(early, FORMULA + " + visit", n_imputations=8), ["a", "a:z"]
    dropped = model(early, FORMULA + " + visit").fit_adaptive()
    assert np.all(found.bse[names] < 2 * dropped.bse[names])
    assert np.all(abs(found.params - whole.params)[names] < 2 * dropped.bse[names])


def test_gaps_at_the_first_visit_are_imputed_unless_they_are_a_lags():
    data = study()
    first = data["visit"] == 0
    for share in (0.6, 0.95):
        gaps = first & (data["y"] > data["y"][first].quantile(1 - share))
        assert imputed(data.assign(z=data["z"].mask(gaps))).nobs == 800
    data["before"] = data.groupby("id")["a"].shift()
    data = data[~first | (data["id"] % 3 > 0)]
    assert imputed(data, FORMULA + " + before").nobs == 600


def test_weights_that_share_a_covariates_gaps_are_warned_of():
    data = study().query("visit <= 1 + id % 5")
    data = data.assign(z=data["z"].mask(by_outcome(data) & (data["visit"] > 0)))
    weights, count = dropout_weights("a + z", "id", data, time="visit"), data["z"].isna().sum()
    with pytest.warns(InputWarning, match=f"{count} rows with a gap in 'z'.*weights=.*dropout="):
        imputed(data, weights=weights)


def test_a_weight_is_not_imputed_for_being_a_covariate():
    data = study()
    data["w"] = data["w"].mask(data["id"] % 4 == 0)
    found = imputed(data, FORMULA + " + w", weights="w")
    assert found.nobs == 600
    assert_allclose(found.params, model(data, FORMULA + " + w", weights="w").fit_adaptive().params)


@pytest.mark.parametrize("mark", [1, True, "yes"])
def test_a_flag_of_one_value_or_nothing_is_refused(mark):
    data = study()
    data["smoker"] = pd.Series(mark, data.index).where(data["id"] % 3 == 0)
    with pytest.raises(ValueError, match=r"'smoker' is .* wherever it is known.*fillna"):
        imputed(data, FORMULA + " + smoker")


def test_a_transform_that_the_draws_undo_is_named():
    data = study()
    data["low"] = (data["x"] - np.exp(data["z"]) / 4).mask(data.index % 3 == 0)
    with pytest.raises(ValueError, match=r"imputed values leave 'np.log\(x - low\)' undefined"):
        imputed(data, FORMULA + " + np.log(x - low)")


def test_a_column_that_one_frame_cannot_fit_is_left_out_with_its_double():
    data = study()
    frames = [data.assign(u=u, v=2 * u) for u in (data["x"], data["x"] ** 3, data["z"])]
    found = imputed(frames, FORMULA + " + u + v", flexible=False, propensity="z + b")
    expected = model(data, FORMULA, propensity="z + b").fit_adaptive(flexible=False)
    assert_allclose(found.params[expected.params.index], expected.params)


@pytest.mark.parametrize("data", [study(), completed(3)], ids=["gaps", "frames"])
def test_the_memory_limit_counts_every_imputation(monkeypatch, data):
    monkeypatch.setattr(limits, "max_design_bytes", lambda: 5 * 8 * 800 * 3)
    with pytest.raises(ValueError, match=r"3 imputations of 800 rows by 3 columns.*room for 2\."):
        imputed(data)
