"""Small versions of the manual's simulations.

Each bound is the claimed rate less about three Monte Carlo errors at the size used here.
"""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.validation import beyond
from benchmarks.validation.cells import Design, fit, high_dimension, standard
from penalizedg import simulation

pytestmark = [
    pytest.mark.simulations,
    pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning"),
]


def study(design, n_reps, **options):
    options = {"cov_struct": "exchangeable", **options}
    found = simulation.run_study(design, lambda sample: fit(sample, **options), n_reps, rng=0)
    assert found.n_failed == 0
    return found


def exact(design, n_reps, **options):
    return study(design, n_reps, **options).selection().loc["EXACT", "value"]


def each(design, measure, n_reps):
    return [measure(design(np.random.default_rng(rep))) for rep in range(n_reps)]


def test_defaults_select_and_estimate_as_in_the_paper():
    found = study(replace(standard(500), first_visit=1), 50)
    assert found.selection().loc["EXACT", "value"] >= 85
    published = [0.14, 0.18, 0.10, 0.10, 0.10, 0.17, 0.18]
    errors = found.estimation().query("truth != 0")["sandwich_se"]
    np.testing.assert_allclose(errors, published, atol=0.02)


@pytest.mark.parametrize("scenario", [1, 2, 3, 4])
def test_double_robustness(scenario):
    rate = exact(Design(simulation.double_robustness, {"scenario": scenario}), 30)
    assert rate <= 25 if scenario == 4 else rate >= 75


def test_wald_and_splines_in_the_hardest_cell():
    hardest = standard(200, 2, variance=4, rho=0)
    assert exact(hardest, 60, criterion="wald") >= 65
    assert exact(hardest, 40, criterion="wald", spline_df=3) >= 85


def test_wald_without_modifiers_and_with_small_ones():
    assert exact(standard(blip={}), 40, criterion="wald") >= 85
    small = {"l1": -0.5, "l2": 0.3, "l3": 0.3, "l4": 0.3, "l5": 0.4, "alag": 0.5}
    assert exact(standard(n_visits=100, blip=small), 15, criterion="wald") >= 70


def test_stepwise_keeps_fewer_false_modifiers_than_wald_where_it_is_weak():
    for design, n_reps in (
        (high_dimension(120, 60), 15),
        (standard(200, 2, past_outcome="both"), 40),
    ):
        wald, stepwise = (
            study(design, n_reps, criterion=c).selection()["value"] for c in ("wald", "stepwise")
        )
        assert stepwise["FP"] < wald["FP"]


def test_sequential_weighting_removes_the_feedback_bias():
    gee, sequential, plain = (
        study(Design(beyond.carry_over), 25, **options).estimation().loc["a"]
        for options in (
            {"weighting": "gee"},
            {"weighting": "sequential"},
            {"cov_struct": "independence"},
        )
    )
    assert abs(sequential["bias"]) < 0.02 and gee["bias"] < -0.1
    assert sequential["empirical_se"] < plain["empirical_se"]


def test_feedback_test_has_power_and_holds_its_level():
    assert max(each(Design(beyond.carry_over), beyond.feedback_pvalue, 10)) < 0.05
    null = np.array(each(standard(exp_coef=0), beyond.feedback_pvalue, 80))
    assert np.mean(null < 0.05) <= 0.125 and 0.35 < null.mean() < 0.65


def test_post_selection_intervals_cover():
    found = each(standard(200, 2, variance=4, rho=0), beyond.interval_misses, 60)
    naive, one_step, simultaneous = (np.array([f[m] for f in found]) for m in found[0])
    assert np.mean(simultaneous[:, 1] == 0) >= 0.85
    assert one_step[:, 1].sum() / one_step[:, 0].sum() <= 0.11
    assert one_step[:, 1].sum() < naive[:, 1].sum()


def test_boosted_propensity_removes_most_of_the_bias():
    logistic, boosted = (
        np.mean([r.params["a"] - 1 for r in each(Design(beyond.curved), method, 4)])
        for method in (fit, beyond.boosted_fit)
    )
    assert abs(boosted) < logistic / 4


@pytest.mark.parametrize(
    ("truth", "name"), [("exchangeable", "Exchangeable"), ("ar1", "Autoregressive")]
)
def test_comparison_prefers_the_true_structure(truth, name):
    best = [order[0] for order in each(standard(exp_coef=0, structure=truth), beyond.ranking, 20)]
    assert best.count(name) > 10
