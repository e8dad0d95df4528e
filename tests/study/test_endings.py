"""Risks from rows that lack something, against those of the complete rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from .common import cohort, model
from .test_reading import RISK, risks

DATA, DYING = cohort(20_000), cohort(20_000, competing=0.08)
DRAWS = np.random.default_rng(1).random(len(DATA))
IS_LAST = ~DATA.id.duplicated(keep="last")


def test_a_blank_before_a_later_outcome_was_no_event():
    blank = DATA.assign(y=DATA.y.mask((DRAWS < 0.15) & ~IS_LAST))
    assert_allclose(risks(blank, 1), risks(DATA, 1))


@pytest.mark.parametrize("dropout", [False, True])
def test_blanks_that_hide_events_too_are_weighted_for(dropout):
    found = risks(DATA.assign(y=DATA.y.mask(DRAWS < 0.2)), dropout=dropout)
    assert_allclose(found["mean"], risks(DATA)["mean"], atol=0.01)


def test_an_event_at_an_unavailable_visit_still_counts():
    data = DATA.assign(open=1.0 * (DRAWS > 0.2))
    assert_allclose(risks(data, weights="open")["mean"], risks(DATA)["mean"])
    assert "missed" not in repr(model(data, RISK, weights="open").study)


def test_weights_of_zero_to_the_end_censor():
    kept = DATA.visit < 2 + 3 * (DATA.id % 2)
    assert_allclose(risks(DATA.assign(w=1.0 * kept), weights="w"), risks(DATA[kept]))


def test_a_death_outside_the_subset_is_not_moved_into_it():
    kept = DYING.visit + DYING.id % 3 < 5
    assert_allclose(risks(DYING, subset=kept, death="dead"), risks(DYING[kept], death="dead"))


def test_a_death_long_after_the_last_visit_is_a_loss():
    seen = DYING.visit < np.where(DYING.id % 2, 5, 1)
    later = DYING[~seen & DYING.dead & (DYING.visit > 1)].index
    registry = DYING.assign(**{name: DYING[name].where(seen) for name in "yau"})
    found = risks(registry[seen | DYING.index.isin(later)], death="dead")
    assert_allclose(found, risks(DYING[seen], death="dead"))


def test_a_death_without_a_time_came_at_the_next_visit():
    undated = DYING.assign(visit=DYING.visit.mask(DYING.dead))
    assert_allclose(risks(undated, death="dead")["mean"], risks(DYING, death="dead")["mean"])


def test_many_visits_without_a_time_are_refused_with_advice_that_works():
    undated = DATA.assign(visit=DATA.visit.mask(DRAWS < 0.2))
    with pytest.raises(ValueError, match="'visit' is missing in .* leave time= out"):
        model(undated, RISK)
    assert_allclose(risks(undated, time=None), risks(DATA))


@pytest.mark.parametrize("blank", ["visit == 2", "visit == 2 and y == 1"])
def test_a_course_is_refused_where_no_complete_row_can_stand_in(blank):
    with pytest.raises(ValueError, match="At visit 3, every row .* Fill in 'u'"):
        risks(DATA.assign(u=DATA.u.mask(DATA.eval(blank))), 0, missing="drop")


def test_spells_between_recurrent_events_are_named_as_a_reading():
    spells = DATA.assign(y=1.0 * ~IS_LAST)
    with pytest.raises(ValueError, match="spells between recurrent events, pass outcome_type"):
        model(spells, RISK)
    assert "repeatedly" in repr(model(spells, RISK, outcome_type="repeated").study)
