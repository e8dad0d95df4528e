"""Two codings of one study give one answer."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from penalizedg._learning import tuning

from ..helpers import model
from .common import cohort

FORMULA = "y ~ a * (age + bmi + sex + site + x1 + stays)"
RECODED = ["age", "bmi", "sex", "x1", "stays", "visit", "y"]
STUDIES = [
    {
        "untreated": "(age > 62) * (bmi - 27).clip(upper=0) / 2 + visit / 4",
        "drive": "visit / 3 - 1",
    },
    {"untreated": "np.sin(2 * x1) * (1 + sex)", "drive": "x1 * 1.5 - 2", "effect": "x1.clip(0)"},
    {"effect": "((age - 55) / 15) ** 2 + 0.3 * sex * (bmi - 27)", "untreated": "np.exp(x1)"},
]
UNITS = st.tuples(st.floats(-3, 3), st.sampled_from([-1, 1]), st.floats(-50, 50))


def answer(data):
    results = model(data, FORMULA, cov_struct="exchangeable").fit_adaptive()
    selected = {name for term in results.selected_modifiers for name in re.findall(r"\w+", term)}
    return results.average_effect().iloc[0], selected, len(results.added_terms)


@pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.sampled_from(STUDIES),
    st.integers(0, 10_000),
    st.fixed_dictionaries(dict.fromkeys(RECODED, UNITS)),
    st.booleans(),
)
def test_order_labels_units_and_signs_change_nothing(study, seed, units, is_sampled):
    rng = np.random.default_rng(seed)
    data = cohort(seed, 240, **study).assign(stays=rng.poisson(0.7, 1200))
    other = data.assign(id=rng.permutation(240).astype(str)[data["id"]])
    factors = {}
    for name, (power, sign, origin) in units.items():
        factors[name] = 10**power * (1 if name == "visit" else sign)  # time runs forward
        other[name] = (data[name] + origin) * factors[name]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "LEARNING_ROWS", 1000 if is_sampled else 1200)
        (first, *chosen), (second, *again) = (
            answer(data),
            answer(other.sample(frac=1, random_state=rng)),
        )
    assert chosen == again
    # A row that the learner did not see may lie between a step's two neighbours.
    tolerance = (0.1 if is_sampled else 1e-5) * first["std_err"]
    assert_allclose(second["effect"] / factors["y"], first["effect"], atol=tolerance)
    assert_allclose(second["std_err"] / abs(factors["y"]), first["std_err"], atol=tolerance)
