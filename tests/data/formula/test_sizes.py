"""A formula that is too large is refused at once, for its real cause."""

import numpy as np
import pandas as pd
import patsy
import pytest

from ...helpers import model
from ..common import DATA

NAMES = [f"z{k}" for k in range(40)]
WIDE = DATA.join(pd.DataFrame(np.random.default_rng(0).normal(size=(len(DATA), 40)), columns=NAMES))
FLAGS = [f"C({name} > 0)" for name in NAMES]


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        (" * ".join(NAMES), "list the candidates with +"),
        (f"({' + '.join(NAMES)}) ** 20", "list the candidates with +"),
        (f"({' + '.join(NAMES[:25])}) ** 3", "use fewer variables or fewer interactions"),
        (":".join(FLAGS[:25]), "alone makes 33,554,432"),
        ("bs(x, df=10000000)", "makes 10,000,000 columns"),
    ],
)
def test_the_cause_is_named(terms, cause):
    with pytest.raises(ValueError, match="too large") as caught:
        model(WIDE, f"y ~ a * x + {terms}", treatment="a")
    assert cause in str(caught.value)


def test_the_count_of_columns_is_patsys(monkeypatch):
    terms = "C(k):C(visit) + x:C(sex) + C(k):x + bs(age, df=4):C(visit) + (z0 + z1) / z2 - z0"
    count = patsy.dmatrix(terms, WIDE).shape[1] + 1
    monkeypatch.setattr("penalizedg._data.formula.columns.MAX_COLUMNS", count - 1)
    with pytest.raises(ValueError, match=f"too large: {count} columns"):
        model(WIDE, f"y ~ a + {terms}", treatment="a")


def test_many_arms_multiply_the_propensity_columns():
    data = WIDE.assign(a=(WIDE.index % 20).map("arm {}".format))
    formula = f"y ~ a + ({' + '.join(NAMES[:15])}) ** 2"
    with pytest.raises(ValueError, match="121 columns for each of 19"):
        model(data, formula, treatment="a")
    model(data, formula, treatment="a", propensity="x")
    model(data, formula, treatment="a", propensity_scores=[0.05] * 20)
