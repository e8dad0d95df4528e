"""Columns as exports leave them give the clean fit, or a message that names the cause."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from pandas.io.stata import StataMissingValue

from penalizedg._data.reading.cleaning import SAS_ZERO

from ...helpers import assert_same_fit, model
from ..common import CLEAN, DATA, FORMULA, clinic, doubted, doubts, plain

FEW = DATA["id"] < 4
LATE = DATA["visit"] > 1
SEX = DATA["sex"].map({0: "f", 1: "m"})
IDS = "P" + DATA["id"].astype(str)
DAYS = pd.Timestamp("2021-03-01") + pd.to_timedelta(DATA["id"] % 25, "D")


def arms(reference, treated):
    return DATA["a"].map({0: reference, 1: treated})


@pytest.mark.parametrize("blank", ["", "  ", "\xa0\u200b", b" "])
@pytest.mark.parametrize(("name", "column"), [("sex", SEX), ("id", IDS), ("a", arms("no", "yes"))])
def test_blank_text_is_missing(name, column, blank):
    data = DATA.assign(**{name: column.astype(object).mask(FEW, blank)})
    assert_same_fit(plain(data), plain(DATA[~FEW]))


def test_flag_of_one_label_and_blanks_keeps_its_rows():
    assert_same_fit(plain(DATA.assign(sex=np.where(DATA["sex"], "Y", ""))), CLEAN)


def test_padded_ids_are_one_subject():
    assert_same_fit(plain(DATA.assign(id=IDS.mask(LATE, " " + IDS + " "))), CLEAN)


def test_bytes_equal_the_formulas_text():
    data = DATA.assign(sex=DATA["sex"].map({0: b"F ", 1: "Mâle".encode()}))
    assert_same_fit(plain(data, FORMULA.replace("sex", "I(sex == 'Mâle')")), CLEAN)
    with pytest.raises(ValueError, match="not UTF-8.*encoding='latin-1'"):
        plain(DATA.assign(sex=DATA["sex"].map({0: b"F ", 1: "Mâle".encode("latin-1")})), FORMULA)


def test_sas_zero_is_zero_in_weights_and_comparisons():
    data, formula = DATA.assign(w=1 * (DATA["id"] % 7 > 0)), "y ~ a * x + I(k > 0)"
    from_sas = data.astype(float).replace(0, SAS_ZERO)
    assert_same_fit(plain(from_sas, formula, weights="w"), plain(data, formula, weights="w"))


@pytest.mark.parametrize("label", ["V{}", "Week {}", "{} months"])
def test_visit_labels_stand_for_their_numbers(label):
    data = clinic(30, 11)
    assert_same_fit(plain(data.assign(visit=(data["visit"] + 1).map(label.format))), plain(data))


def offsets(visit):
    zone = datetime.timezone(datetime.timedelta(hours=1 + (visit > 1)))
    return datetime.datetime(2021, 1 + visit, 15, tzinfo=zone)


REFUSED = {
    "'id' has the same subject as a number and as text": {
        "id": DATA["id"].astype(object).mask(LATE, DATA["id"].astype(str))
    },
    "'age' holds dates or times, such as '2021-03-01'": {"age": DAYS.dt.date},
    "'age' holds dates or times, such as '01/03/2021'": {"age": DAYS.dt.strftime("%d/%m/%Y")},
    "'age' holds dates or times, such as '2021-03-01T": {"age": DAYS.map(pd.Timestamp.isoformat)},
    "'age' mixes numbers with value labels such as '70 or more'": {
        "age": DATA["age"].astype(object).mask(DATA["age"] >= 70, "70 or more").astype("category")
    },
    "'age' holds Stata's missing-value objects": {
        "age": DATA["age"].astype(object).mask(FEW, StataMissingValue(101))
    },
    "'visit' mixes time zones or UTC offsets": {"visit": DATA["visit"].map(offsets)},
    "'visit' must be numeric.*utc=True": {"visit": DATA["visit"].map(offsets).astype(str)},
    "'visit' has its categories in alphabetical order": {
        "visit": pd.Categorical("V" + (DATA["visit"] + 8).astype(str), ordered=True)
    },
    f"'a' is constant.*'age' is missing or blank in {sum(DATA['a'] == 0)}": {
        "age": DATA["age"].where(DATA["a"] == 1)
    },
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(ValueError, match=message):
        model(DATA.assign(**REFUSED[message]), FORMULA)


DOUBTED = {
    "'age' is 999 in 12 row": {"age": DATA["age"].mask(FEW, 999)},
    "'age' is -9 in 12 row": {"age": DATA["age"].mask(FEW, -9)},
    "'x' is -99 in 1 row": {"x": DATA["x"].mask(DATA.index == 0, -99)},
    "'x' is 998, 999 in": {"x": DATA["x"].mask(FEW, 998 + LATE)},
    "'sex' is 9 in 12 row": {"sex": DATA["sex"].mask(FEW, 9)},
    "'age' is -8, -7 in": {"age": DATA["age"].mask(FEW, LATE - 8)},
    "'age' is 97 in": {"age": DATA["k"].mask(FEW, 97)},
    "'time' is 999 in 1 row": {"visit": DATA["visit"].mask(DATA.index == 3, 999)},
    "'sex' has the label 'nan'": {"sex": SEX.mask(DATA["id"] < 20, "nan")},
    "'id' has ids that differ only in case": {"id": IDS.mask(LATE, IDS.str.lower())},
    "'id' holds ids too long": {"id": 1e17 + 1000 * DATA["id"]},
    r"made 'Drug' the reference.*Treatment\('Placebo'\)": {"a": arms("Placebo", "Drug")},
    "'usual care' against 'exercise'": {"a": arms("usual care", "exercise")},
    "'No drug' against 'Drug'": {"a": arms("No drug", "Drug").astype("category")},
    "categories made 'Treated' the reference": {
        "a": pd.Categorical.from_codes(1 - DATA["a"], ["Treated", "Control"])
    },
    "'SoC' against 'Drug . SoC'": {"a": arms("SoC", "Drug + SoC")},
    "'Placebo . MTX' against": {"a": arms("Placebo + MTX", "Drug + MTX")},
}


@pytest.mark.parametrize("words", DOUBTED)
def test_doubted(words):
    (doubt,) = doubts(DATA.assign(**DOUBTED[words]))
    assert re.search(words, doubt)


SOUND = {
    "ages up to 99": {"age": DATA["age"] + 99 - DATA["age"].max()},
    "a long tail": {"age": np.exp(2 * DATA["x"] + 3).round()},
    "scores from -9 to 9": {"age": DATA["id"] % 19 - 9},
    "scores from 0 to 9": {"age": DATA["id"] % 10},
    "months 0, 1, 3 and 9": {"age": DATA["visit"].map({0: 0, 1: 1, 2: 3, 3: 9})},
    "weeks up to 96": {"age": np.resize([0, 4, 8, 12, 24, 36, 48, 96], len(DATA))},
    "days from -7": {"age": np.resize([-7, 0, 7, 14, 21, 28, 42, 56], len(DATA))},
    "visits from day -9": {"visit": DATA["visit"].replace(0, -9)},
    "coded -1 and 1": {"sex": 2 * DATA["sex"] - 1},
    "control first": {"a": arms("Control", "Drug")},
    "placebo first by category": {"a": pd.Categorical.from_codes(DATA["a"], ["Placebo", "Drug"])},
    "two controls": {"a": arms("placebo", "standard")},
}


@pytest.mark.parametrize("change", SOUND)
def test_sound_column_is_not_doubted(change):
    assert doubts(DATA.assign(**SOUND[change])) == []


def test_code_in_the_weights_is_doubted():
    doubted(
        "'weights' is 999",
        DATA,
        "y ~ a + x",
        weights=(1 + DATA["id"] % 3).mask(LATE, 999),
        cov_struct=None,
    )


def test_named_reference_is_not_doubted():
    assert doubts(DATA.assign(a=arms("Placebo", "Drug")), "y ~ C(a, Treatment('Drug')) * x") == []


def test_code_that_the_formula_handles_is_not_doubted():
    data = DATA.assign(age=DATA["age"].mask(FEW, 999))
    assert doubts(data, "y ~ a * x + age + I(age == 999)") == []


@pytest.mark.parametrize(
    ("treatment", "stray"),
    [
        (DATA["a"].mask(FEW, 2), "2"),
        (DATA["a"].mask(FEW, 0.5), "0.5"),
        (DATA["a"].mask(DATA["id"] < 20, 9), "9"),
        (DATA["a"].mask(DATA["id"] < 25, 8 + LATE), "8, 9"),
        (DATA["a"].mask(DATA["id"] < 10, -1), "-1"),
        (arms("control", "drug").mask(FEW, "durg"), "'durg'"),
        (arms("control", "drug").mask(DATA["id"] < 20, "unknown"), "'unknown'"),
        (DATA["a"].mask(DATA["id"] < 20, 9).astype("category"), "9"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_stray_code_does_not_silently_make_a_dose_or_an_arm(treatment, stray):
    (doubt,) = doubts(DATA.assign(a=treatment), treatment="a")
    assert re.search(f"'a' is (-1, )?{stray} in", doubt)


@pytest.mark.parametrize("code", [-1 + 100 * LATE, -99], ids=["99", "-99"])
def test_a_far_code_that_would_make_a_dose_is_refused(code):
    with pytest.raises(ValueError, match="'a' is (-1, |-)?99 in.*the dose"):
        doubts(DATA.assign(a=DATA["a"].mask(DATA["id"] < 20, code)), treatment="a")


@pytest.mark.parametrize(
    "treatment",
    [
        DATA["k"],
        DATA["k"] % 3 - 1,
        DATA["k"] % 4 * 3,
        DATA["a"] * DATA["age"],
        (DATA["k"] % 3).map("Arm {}".format),
    ],
)
def test_true_doses_and_arms_are_not_doubted(treatment):
    assert doubts(DATA.assign(a=treatment), treatment="a") == []


def test_unstructured_on_calendar_dates_is_doubted():
    start = pd.Timestamp("2020-01-06") + pd.to_timedelta(28 * DATA["visit"], "D")
    plain(DATA, time=start, cov_struct="unstructured")
    dates = start + pd.to_timedelta(DATA["id"] % 2, "D")
    doubted("8 distinct values.*calendar dates", DATA, time=dates, cov_struct="unstructured")
