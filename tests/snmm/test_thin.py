"""Rare levels cost the adaptive fit nothing, and the published fit says that it has them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from penalizedg import (
    DroppedModifierWarning,
    FewEventsWarning,
    InputWarning,
    OverlapWarning,
    SparseModifierWarning,
    simulation,
)

from ..helpers import model, panel

FORMULA = "y ~ a * (l1 + l2 + x1) + l3"
DATA = panel(150, 5)
WHO, CLEAN = DATA["id"], model(DATA, FORMULA).fit_adaptive().average_effect().iloc[0]
SIDES = np.where(WHO % 3, "north", "south")
THIN = {
    "g[T.west]": np.where(WHO == 7, "west", SIDES),
    "g[Nort]": np.where(WHO == 7, "Nort", SIDES),
    "g[T.shut]": np.where((WHO < 12) & (DATA["a"] == 0), "shut", SIDES),
    "g[T.sure]": np.where((WHO < 12) & (DATA["a"] == 1), "sure", SIDES),
    "g.": 1 * (WHO < 2),
    "g. ": np.where(WHO == 7, DATA["x2"], 0),
}


@pytest.mark.parametrize("name", THIN)
def test_the_answer_is_that_of_the_rest_of_the_data(name):
    results = model(DATA.assign(g=THIN[name]), f"{FORMULA} + a * g").fit_adaptive()
    found = results.average_effect().iloc[0]
    assert results.selected_modifiers == ["l1", "l2"]
    assert abs(found["effect"] - CLEAN["effect"]) < CLEAN["std_err"] > found["std_err"] / 1.2
    assert str(results.summary()).count(f"No effect of their own: {name}") == 1
    assert_allclose(results.predict(DATA.assign(g=THIN[name])), results.fittedvalues)


def test_a_factor_with_a_thin_reference_still_modifies_and_is_kept_on_request():
    data = DATA.assign(g=THIN["g[Nort]"], y=DATA["y"] + 2 * DATA["a"] * (SIDES == "south"))
    results = model(data, "y ~ a * (g + l1 + l2 + x1) + l3").fit_adaptive(unpenalized="x1")
    assert results.selected_modifiers == ["g", "l1", "l2", "x1"]
    assert abs(results.params["a:g[T.south]"] - 2) < 3 * results.bse["a:g[T.south]"]
    assert results.bootstrap(3, rng=0).selection_frequency["g"] == 1


def test_a_level_of_ten_subjects_keeps_its_effect():
    results = model(DATA.assign(g=1 * (WHO < 10)), f"{FORMULA} + a * g").fit_adaptive()
    assert "g" in results.evidence.index and "No effect" not in str(results.summary())


def test_a_level_without_events_leaves_both_models():
    data = simulation.count(rng=0).data.assign(g=lambda d: np.where(d["id"] < 8, "z", "u"))
    data.loc[data["g"] == "z", "y"] = 0
    results = model(data, "y ~ a * (l1 + l2 + g)", link="log", exposure="months").fit_adaptive()
    assert results.selected_modifiers == ["l1", "l2"] and "g[T.z]" in str(results.summary())


def test_the_published_fit_warns_and_its_errors_stay_bounded():
    written = model(DATA.assign(g=THIN["g[T.west]"]), f"{FORMULA} + a * g")
    with pytest.warns(SparseModifierWarning, match=r"'g\[T.west\]'") as caught:
        results = written.fit(0, cov_type="bias_reduced")
    assert len(caught) == 1 and results.average_effect()["std_err"].item() < 2 * CLEAN["std_err"]


def test_numbered_sites_beside_a_word_are_a_factor():
    sites = pd.Series(WHO % 3).astype(str).mask(WHO < 20, "closed")
    with pytest.warns(InputWarning, match="'closed'"):
        assert "g[T.closed]" in model(DATA.assign(g=sites), f"{FORMULA} + g").fit(0).params


def test_the_factor_behind_poor_overlap_is_named():
    data = DATA.assign(state=WHO // 5, a=DATA["a"].mask(WHO < 40, 0))
    with pytest.warns(OverlapWarning, match=r"through 'C\(state\)':.*propensity="):
        model(data, f"{FORMULA} + C(state)").fit()


@pytest.mark.filterwarnings("ignore::penalizedg.OverlapWarning")
def test_a_modifier_that_is_thin_in_one_arm_is_not_dropped_in_silence():
    rng, group = np.random.default_rng(0), 1 * (WHO < 25)
    arm = pd.Series(rng.choice(["a", "b", "c"], len(DATA)))
    arm = arm.mask((group == 1) & (arm == "c"), "b")
    data = DATA.assign(g=group, arm=arm, y=rng.normal(size=len(DATA)))
    model(data, "y ~ arm * (l2 + g)").fit_adaptive()
    data["y"] += 3 * group * (arm == "b")
    with pytest.warns(DroppedModifierWarning, match="differs by 'g'"):
        model(data, "y ~ arm * (l2 + g)").fit_adaptive()


def test_a_level_without_events_has_no_ratio_and_must_be_in_the_propensity():
    group = WHO % 2
    data = DATA.assign(g=group, y=np.random.default_rng(0).poisson(2 * group))
    results = model(data, "y ~ a * (l2 + x1) + g", link="log").fit_adaptive()
    with pytest.warns(SparseModifierWarning, match="some events"):
        assert results.average_effect(by="g")["effect"].isna().tolist() == [True, False]
    with pytest.warns(FewEventsWarning, match="'g' has no event"):
        model(data, "y ~ a * (l2 + x1) + g", link="log", propensity="l2").fit_adaptive()
