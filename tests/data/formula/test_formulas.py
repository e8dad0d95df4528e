"""A formula means what its author meant, or is refused with the spelling that works."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from patsy import ModelDesc, Treatment
from statsmodels.genmod import cov_struct as stock

from penalizedg._data.formula.terms import parse_formulas

from ...helpers import assert_same_fit, model
from ..common import CLEAN, DATA, FORMULA, doubted, plain

WIDE = DATA.assign(
    u=DATA["x"] > 0,
    v=DATA["k"] > 5,
    site=np.resize(["east", "north", "west"], len(DATA)),
    **{"x.T": DATA["k"], "bmi.base": DATA["k"], "age-k": DATA["k"]},
)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(age^-1)", r"write \*\* for a power"),
        ("I(age^k)", r"write \*\* for a power"),
        ("I(2^k)", r"write \*\* for a power"),
        ("I(x^0.5)", r"write \*\* for a power"),
        ("np.log(age^k)", r"write \*\* for a power"),
        ("(age + k)^2", r"\(u \+ v\)\*\*2"),
        ("k**2", r"Write I\(k\*\*2\)"),
        ("(visit|id)", "groups=.*cov_struct="),
        ("(1 + visit || id)", "groups=.*cov_struct="),
        ("(0 + x | site)", "groups=.*cov_struct="),
        ("k | site", "Only the column of groups="),
        ("I(~sex)", "flips the bits"),
        ("I(k > 2 & sex == 1)", "each comparison in parentheses"),
        ("I(!u)", "R's !"),
        ("I(site %in% 'east')", r"isin\("),
        ("I(sex == '1')", "leave out the quotes"),
        ("I(site == 1)", "never equal"),
        ("I(site == 'East')", "only in case"),
        ("x.T", r'Q\("x.T"\)'),
        ("np.log(bmi.base + 1)", r'Q\("bmi.base"\)'),
        ("age-k", r'Q\("age-k"\)'),
        ("`bmi.base`", r'no backticks.*Q\("bmi.base"\)'),
        (".", "all the other columns"),
        ("factor(site)", r"write C\(x\)"),
        ("as.factor(site)", r"write C\(x\)"),
        ("C(site, Treatment('south'))", "'south'.*'east', 'north', 'west'"),
        ("C(site, Treatment(3))", "'east', 'north', 'west'"),
    ],
)
def test_refused_with_the_spelling_that_works(term, message):
    with pytest.raises(ValueError, match=message):
        model(WIDE, f"y ~ a * x + {term}")


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(u + v)", 1 * WIDE["u"] + 1 * WIDE["v"]),
        ("I(u - v)", 1 * WIDE["u"] - 1 * WIDE["v"]),
        ("I((x > 0) + (k > 5))", 1 * WIDE["u"] + 1 * WIDE["v"]),
        ("I(u | v)", WIDE["u"] | WIDE["v"]),
        ("I(u ^ v)", WIDE["u"] != WIDE["v"]),
        ("I((k > 2) & ~u)", (WIDE["k"] > 2) & ~WIDE["u"]),
        ("I(age**-1.0)", 1 / WIDE["age"]),
        ("I(age**-1)", 1 / WIDE["age"]),
        ("I(age**12)", WIDE["age"] ** 12.0),
        ("I(age * 10**18)", WIDE["age"] * 1e18),
        ("I(age-k)", WIDE["age"] - WIDE["k"]),
        ("I((age-k) / 2)", (WIDE["age"] - WIDE["k"]) / 2),
        ("Q('x.T')", WIDE["k"]),
        ("site.isin(['east', 'west'])", WIDE["site"] != "north"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_expression_has_its_arithmetic_value(term, values):
    assert_allclose(model(WIDE, f"y ~ a * x + {term}").exog[:, 2], values)


@pytest.mark.parametrize("formula", ["y ~ a / x", "y ~ 0 + a * x", "y ~ 0 + a + a:x + k"])
def test_text_treatment_spans_what_patsy_spans(formula):
    data = DATA.assign(a=DATA["a"].map({0: "no", 1: "yes"}))
    ours, theirs = model(data, formula).exog, sm.OLS.from_formula(formula, data).exog
    assert ours.shape == theirs.shape
    assert np.linalg.matrix_rank(np.hstack([ours, theirs])) == theirs.shape[1]


def test_many_valued_variable_that_comes_first_may_be_the_treatment():
    with pytest.raises(ValueError, match="treatment='sex', or treatment='k'"):
        plain(DATA, "y ~ k * sex + age")
    plain(DATA, "y ~ (age + x) * a")


@pytest.mark.parametrize("reference", ["1", "'usual'", "-2"])
def test_unused_category_does_not_shift_the_reference(reference):
    data = DATA.assign(a=pd.Categorical.from_codes(DATA["a"] + 1, ["none", "usual", "new"]))
    assert_same_fit(plain(data, FORMULA.replace("a *", f"C(a, Treatment({reference})) *")), CLEAN)
    with pytest.raises(ValueError, match="'none' as its reference.*'usual', 'new'"):
        model(data, "y ~ C(a, Treatment(0)) * x")


def test_callers_contrast_is_left_as_it_was():
    coding = Treatment(1)
    results = plain(WIDE, "y ~ a * x + C(site, coding)", eval_env={"coding": coding})
    assert "C(site, coding)[T.east]" in results.params and coding.reference == 1


def test_number_that_is_not_a_level_is_doubted_as_a_position():
    data = DATA.assign(year=2000 + DATA["visit"])
    doubted("no level 1.*reference is 2001", data, "y ~ a * x + C(year, Treatment(1))")


def test_variable_or_column_named_c_does_not_hide_the_function():
    formula = "y ~ a * x + C(site)"
    expected = plain(WIDE, formula)
    assert_same_fit(plain(WIDE, formula, eval_env={"C": 1.0}), expected)
    assert_same_fit(plain(WIDE.assign(C=1.0), formula), expected)
    with pytest.raises(ValueError, match="Your own variable named C"):
        model(WIDE, formula, eval_env={"C": lambda: None})


def test_dep_data_formula_is_evaluated():
    data = DATA.assign(late=DATA["visit"] > 1)
    by_formula, by_column = (
        plain(data, cov_struct=stock.Nested(), dep_data=each)
        for each in ("0 + I(visit > 1)", "late")
    )
    assert_same_fit(by_formula, by_column)


@pytest.mark.parametrize(
    "right",
    [
        "a * (b + c + d + b + e + f + g)",
        "0 + a + b + c + 1 + d + e",
        "a + b + c - 1 + d + e - b + f + b",
        "a + b + 0 + c + d:e + f + (g + h + i)**2 + j + k",
        "-1 + a + b + +c + d / (e + f + g)",
    ],
)
def test_regrouping_a_sum_keeps_the_terms_and_their_order(right):
    expected = ModelDesc.from_formula(f"y ~ {right}").rhs_termlist
    found = parse_formulas(f"y ~ {right}", None).terms
    assert found == [tuple(factor.code for factor in term.factors) for term in expected]
