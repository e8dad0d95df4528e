"""Treatments that never change, change rarely or never stop."""

import numpy as np
import pytest

from benchmarks.validation.studies import lasting_treatment
from penalizedg import InputWarning, PropensityScoreWarning, add_lags

from ..helpers import model

ONCE = lasting_treatment(0, np.random.default_rng(0)).data


def said(results):
    return " ".join(str(results.summary()).split())


@pytest.mark.parametrize("structure", ["exchangeable", "ar1", "unstructured"])
def test_assigned_once_the_average_is_the_difference_in_means(structure):
    results = model(ONCE, "y ~ a + C(visit)", cov_struct=structure).fit_adaptive()
    difference = ONCE.groupby("a")["y"].mean().diff()[1]
    assert results.average_effect()["effect"].item() == pytest.approx(difference)
    assert results.params["a"] == pytest.approx(difference)
    assert np.min(results.cov_struct.dep_params) > 0.3
    assert (
        "never changes" in said(results)
        and said(results).count("<0.001") + said(results).count("P>|") <= 1
    )
    with pytest.raises(ValueError, match="never changes"):
        results.delayed_effects(1)


@pytest.mark.parametrize("repeats", [0.15, 0.6, 0.95])
def test_every_visit_counts_alike_however_much_treatment_persists(repeats):
    """The effect is 4 at the first visit and then 0, so a wrong weight on that visit shows."""
    rng, data = np.random.default_rng(0), ONCE.loc[np.tile(ONCE.index, 40)].reset_index(drop=True)
    data["id"] = data.index // 5
    drawn = data.assign(a=rng.integers(2, size=len(data)))["a"]
    data["a"] = drawn.mask((data["visit"] > 0) & (rng.random(len(data)) < repeats)).ffill()
    data["y"] = 4 * data["a"] * (data["visit"] == 0) + rng.normal(size=8000)[data["id"]] * 2
    data["y"] += rng.normal(size=len(data))
    results = model(data, "y ~ a + C(visit)", cov_struct="exchangeable").fit_adaptive(history=False)
    found = results.average_effect().iloc[0]
    assert abs(found["effect"] - 0.8) < 3 * found["std_err"]
    assert ("follows the earlier treatments" in said(results)) == (repeats > 0.2)


def test_the_published_fit_warns_under_the_sequential_weighting():
    with pytest.warns(PropensityScoreWarning, match="follows the earlier treatments"):
        model(ONCE, "y ~ a + x1", cov_struct="exchangeable", weighting="sequential").fit()


@pytest.mark.parametrize("term", ["np.tanh(y_lag1)", "before"])
def test_an_earlier_outcome_is_a_mediator(term):
    data = add_lags(ONCE, "y", groups="id", time="visit").assign(
        before=lambda d: d["y_lag1"].round(2)
    )
    with pytest.warns(InputWarning, match="'(y_lag1|before)' is an earlier outcome"):
        model(data, f"y ~ a + x1 + {term}").fit_adaptive()


def test_a_treatment_that_never_stops_is_recognised():
    starts = 1 * (np.random.default_rng(0).random(len(ONCE)) < 0.2)
    once = model(ONCE.assign(a=starts), "y ~ a + x1").fit_adaptive()
    lasting = ONCE.assign(a=starts).assign(a=lambda d: d.groupby("id")["a"].cummax())
    assert "never stops" in said(model(lasting, "y ~ a + x1").fit_adaptive())
    assert "never" not in said(once)


def test_two_who_switch_do_not_hide_a_mediator_or_confounded_lags():
    switches = (ONCE["id"] < 2) & (ONCE["visit"] == ONCE["visit"].max())
    data = add_lags(ONCE.assign(a=ONCE["a"] ^ switches), "y", groups="id", time="visit")
    with pytest.warns(InputWarning, match="'y_lag1' is an outcome of those"):
        model(data, "y ~ a + y_lag1").fit_adaptive()
    results = model(data, "y ~ a + C(visit)").fit_adaptive()
    assert "follows the earlier treatments" in said(results)
    with pytest.warns(PropensityScoreWarning, match="each lag takes in"):
        results.delayed_effects(1)
