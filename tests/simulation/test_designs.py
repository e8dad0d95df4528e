import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from penalizedg import simulation

L = "l1 + l2 + l3 + l4 + l5 + l6"


@pytest.mark.parametrize("past", [None, "treatment", "both"])
def test_standard_design_has_the_published_coefficients(past):
    sample = simulation.standard(20_000, setting=2, variance=4, past_outcome=past, rng=0)
    d = sample.data.assign(ylag=lambda d: d.groupby("id")["y"].shift(fill_value=0))
    logistic = smf.logit(f"a ~ {L} + alag + ylag", d).fit(disp=False)
    assert_allclose(logistic.params, [0, 1, 1, 1, 1, 1, 1, -0.8, -0.8 if past else 0], atol=0.08)
    blip = d.eval("1 - 2*l1 + l2 + 0.75*l3 + 0.9*l4 + 1.2*l5 + 1.8*alag")
    mean = d.eval("1 - l1 + l2 + l3 + l4 + l5 + l6 + exp(l5) + alag") + 0.7 * d["ylag"] * (
        past == "both"
    )
    errors = (d["y"] - mean - d["a"] * blip).to_numpy().reshape(-1, 6)
    assert_allclose(np.cov(errors.T), 4 * (0.8 + 0.2 * np.eye(6)), atol=0.15)
    assert sample.modifiers == ["l1", "l2", "l3", "l4", "l5", "alag"]


def test_covariates_follow_their_past():
    d = simulation.standard(20_000, rng=0).data
    before = d.groupby("id")[["l6", "x1", "x2", "a"]].shift(fill_value=0)
    shocks = [
        d["l6"] - 0.3 * before["l6"] - 0.3 * before["a"],
        *(d[x] - 0.5 * before[x] for x in ("x1", "x2")),
    ]
    assert_allclose(
        np.cov(shocks), 0.25 ** np.abs(np.subtract.outer(range(3), range(3))), atol=0.02
    )
    assert d["alag"].equals(before["a"])


def test_high_dimension_design():
    sample = simulation.high_dimension(10_000, 30, rng=0)
    extra = "l1:l4 + l2:l3 + np.sin(l3 - l4) + np.cos(2 * l5)"
    params = smf.ols(f"{sample.formula} + {extra}", sample.data).fit().params
    assert len(sample.truth) == 31 and "x10" not in sample.data
    assert_allclose(params[sample.truth.index], sample.truth, atol=0.12)
    assert_allclose(
        params[[*extra.split(" + "), "x20", "x21"]], [-0.8, 1, 1.2, -2, 1, 0], atol=0.05
    )


def test_seed_and_unequal_visits():
    first, second = (simulation.standard(600, (4, 5, 6), rng=1).data for _ in range(2))
    assert_frame_equal(first, second)
    assert_allclose(
        first.groupby("id").size().value_counts(normalize=True)[[4, 5, 6]], 1 / 3, atol=0.07
    )


@pytest.mark.parametrize(
    ("generator", "options"),
    [
        *(
            ("standard", {name: value})
            for name, value in [
                ("n_subjects", 0),
                ("n_visits", []),
                ("n_visits", 2.5),
                ("setting", 3),
                ("rho", 1),
                ("variance", 0),
                ("correlation", -0.5),
                ("structure", "toeplitz"),
                ("past_outcome", True),
                ("blip", {"l9": 1}),
            ]
        ),
        ("double_robustness", {"scenario": 5}),
        ("high_dimension", {"n_covariates": 10}),
    ],
)
def test_bad_arguments(generator, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        getattr(simulation, generator)(**options)
