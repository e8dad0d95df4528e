"""New rows get the checks that the rows of the fit got."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from penalizedg import InputWarning

from .common import CLEAN, DATA, plain

RULE = pickle.loads(pickle.dumps(CLEAN.treatment_rule()))
QUESTIONS = [CLEAN.predict, CLEAN.get_effect, RULE.assign]


@pytest.mark.parametrize("ask", QUESTIONS)
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"age": DATA.age.mask(DATA.id < 3, 999)}, r"'age' is 999 in 8 row.*\(30 to 79\)"),
        ({"age": DATA.age.mask(DATA.id < 3, -9)}, "'age' is -9 in 8 row"),
        ({"sex": DATA.sex + 1}, f"'sex' is 2 in {DATA.sex.sum()} new row.*only 0 and 1"),
        ({"age": DATA.age * 12}, f"'age' has the median {12 * DATA.age.median():g}"),
        ({"age": DATA.age - 200}, "same unit and origin"),
    ],
)
def test_another_coding_is_named(ask, change, words):
    new = DATA.assign(**change)
    before = new.copy()
    with pytest.warns(InputWarning, match=words) as caught:
        ask(new)
    assert len(caught) == 1
    assert_frame_equal(new, before)


def test_one_row_is_checked_and_used_as_it_stands():
    with pytest.warns(InputWarning, match="'age' is 999 in 1 row"):
        effect = CLEAN.get_effect({"age": 999, "sex": 0, "x": 0}).effect.item()
    assert_allclose(effect, CLEAN.params["a"] + 999 * CLEAN.params["a:age"])


@pytest.mark.parametrize("ask", QUESTIONS)
def test_sound_rows_pass(ask):
    ask(DATA.assign(age=DATA.age + 20, sex=DATA.sex.mean(), x=DATA.x.mask(DATA.id == 1)))
    ask(DATA.assign(age=DATA.age + 40, k=999))
    ask(DATA.head(1).assign(age=150))


def test_a_variable_inside_a_condition_is_checked():
    results = plain(DATA, "y ~ a * (I(sex == 1) + I(age > 60))")
    with pytest.warns(InputWarning, match="'sex' is 2"):
        results.get_effect({"sex": 2, "age": 50})
    with pytest.warns(InputWarning, match="'age' is 999"):
        results.get_effect({"sex": 1, "age": 999})
    results.get_effect({"sex": 1, "age": 85})


def test_a_code_that_the_formula_handles_passes():
    data = DATA.assign(age=DATA.age.mask(DATA.id < 20, 998))
    results = plain(data, "y ~ a * I(age * (age != 999) * (age != 998))")
    results.get_effect({"age": [50, 999]})


def test_a_blank_is_missing_where_it_was_in_the_fit():
    data = DATA.assign(town=np.where(DATA.sex, "York", "Hull"), mark=np.where(DATA.k > 5, "Y", ""))
    results = plain(data, "y ~ a * (I(town == 'York') + I(mark == 'Y'))")
    effects = results.get_effect(pd.DataFrame({"town": ["Hull", " "], "mark": ["", "Y"]})).effect
    assert_allclose(effects, [results.params["a"], np.nan])


def test_records_are_rows():
    assert_series_equal(RULE.assign(DATA.head(9).to_dict("records")), RULE.assign(DATA.head(9)))
    with pytest.raises(TypeError, match=r"list of records; got builtins's list\.$"):
        RULE.assign([1, 2])


def test_far_means_beyond_the_range_by_its_own_width():
    CLEAN.get_effect(DATA.assign(age=125))  # the fit's ages ran from 30 to 79
    with pytest.warns(InputWarning, match="median 131"):
        CLEAN.get_effect(DATA.assign(age=131))


def test_a_flag_of_one_and_two_inside_a_condition():
    results = plain(DATA.assign(sex=DATA.sex + 1), "y ~ a * I(sex == 2)", treatment="a")
    with pytest.warns(InputWarning, match="'sex' is 0 in 1 new row.*only 1 and 2"):
        results.get_effect({"sex": [0, 1]})
