"""What may follow the bar, and the studies for which it has no meaning."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from penalizedg import SNMMPenalizedG

from .common import BAR, PLAIN, diary, has_levels, model

DATA = diary(30, 8)
DAY, WHO = DATA["day"], DATA["id"]


@pytest.mark.parametrize("after", ["id", " id ", "C(id)", 'Q("id")'])
def test_the_subjects_column_gives_levels(after):
    built = model(DATA, f"y ~ a * x|{after}")
    assert has_levels(built) and built.formula.endswith(after)


def test_a_series_of_subjects_goes_by_its_name():
    assert has_levels(SNMMPenalizedG.from_formula(BAR, WHO, DATA, treatment="a"))
    with pytest.raises(ValueError, match="pass groups='id'"):
        SNMMPenalizedG.from_formula(BAR, WHO.to_numpy(), DATA)
    with pytest.raises(ValueError, match="pass groups='id'"):
        SNMMPenalizedG.from_formula(BAR, data=DATA)


@pytest.mark.parametrize("bar", ["", " | id"])
def test_a_bar_in_a_call_or_a_name_is_the_terms_own(bar):
    data = DATA.assign(**{"u|v": 1 * ((DATA["b"] == 1) | (DATA["x"] > 0))})
    found, expected = (
        model(data, f"y ~ a + {term}{bar}").fit(0) for term in ("I((b == 1) | (x > 0))", 'Q("u|v")')
    )
    assert has_levels(found) == bool(bar)
    assert_allclose(found.blip_params, expected.blip_params)


@pytest.mark.parametrize(
    ("after", "message"),
    [
        ("| b", r"Only the column of groups=.*here 'id'.*C\(site\).*I\(u \| v\)"),
        ("| id + day", "Only the column of groups="),
        ("| id^day", "Only the column of groups="),
        ("|", "Only the column of groups="),
        ("| id | day", "one bar"),
        ("| id | a ~ b", "instruments"),
        ("| a ~ b", "instruments"),
        ("|| id", "random effect"),
        ("+ (1 | id)", r"random effect.*'y ~ a \* x \| id'"),
    ],
)
def test_anything_else_is_refused(after, message):
    with pytest.raises(ValueError, match=message):
        model(DATA, f"y ~ a * x {after}")


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"a": WHO % 2}, {}, "assigned once.*Leave the bar out"),
        ({"a": WHO % 2}, {"propensity_scores": 0.5}, "assigned once.*Leave the bar out"),
        ({"a": 1 * (DAY > WHO % 9)}, {}, "never back.*assume='parallel_trends'"),
        ({"a": 1 * ((DAY > 3) & (WHO == 0))}, {}, "never back.*assume='parallel_trends'"),
        ({"a": WHO * (DAY > WHO % 9)}, {}, "only once.*assume='parallel_trends'"),
        ({"a": (DAY + WHO) % 2}, {}, "crossover"),
        ({"y": np.exp(DATA["y"] / 3)}, {"link": "log"}, "link='log'"),
        ({"y": 1 * (DAY == WHO)}, {"outcome_type": "event"}, "ends follow-up"),
        ({"y": DATA.groupby("id")["y"].transform("last")}, {}, "not measured anew"),
        ({}, {"subset": DAY < 4}, r"3\.0 usable visits.*have 4\."),
        ({}, {"propensity_scores": "chance", "weighting": "gee"}, "weighting='gee'"),
    ],
)
def test_a_study_with_nothing_to_centre_stops(changes, options, message):
    with pytest.raises(ValueError, match=message):
        model(DATA.assign(**changes), **options)


def test_short_subjects_count_for_more_than_their_rows():
    """Ten have 7 usable rows and twenty have 2: the root of 110 / (10 / 7 + 20 / 2) is 3.1."""
    with pytest.raises(ValueError, match=r"in effect 3\.1 usable"):
        model(DATA[(WHO < 10) | (DAY < 3)], dropout=False)


def test_parallel_trends_have_the_levels_already():
    data = DATA.assign(a=1 * (DAY > WHO % 9))
    found, expected = (model(data, each, assume="parallel_trends").fit(0) for each in (BAR, PLAIN))
    assert found.params.equals(expected.params)
