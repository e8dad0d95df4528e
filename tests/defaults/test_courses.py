"""What a course, and the published fit's weighting, take on by themselves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from penalizedg import ExtrapolationWarning
from penalizedg._questions.courses import memory

from ..study.common import grid, model
from .common import adaptive, assert_covers, feedback, remembering, said

FORMULA = "y ~ a * (x + last)"


def test_responses_that_differ_at_random_do_not_bias_later_visits():
    built = model(remembering(4000, spread=2), FORMULA)
    results = built.fit_adaptive(history=False)
    found = results.sustained_effects(3)
    assert_covers(found.loc[3], 1, 0.06)
    assert "the response so far" in said(found.attrs["remarks"])
    assert_allclose(found.loc[1], results.average_effect().iloc[0])
    assert_covers(results.delayed_effects(1).average_effect().loc[1], 0, 0.04)
    with pytest.warns(ExtrapolationWarning, match="later lags may be biased"):
        plain = (
            built.fit_adaptive(flexible=False, history=False).delayed_effects(1).average_effect()
        )
    assert abs(plain.effect[1]) > 4 * plain.std_err[1]


def test_a_benefit_that_levels_off_is_followed():
    results = adaptive(remembering(4000, saturates=True), FORMULA)
    found = results.compare_strategies({"never": 0, "early": "visit < 2", "always": 1}, 6).means
    last, truths = found.xs(6, level=1), 3 * (1 - 0.6 ** np.array([0, 2, 6]))
    assert np.all(np.abs(last["mean"] - truths) < 3 * last.std_err) and last.std_err.max() < 0.08


def test_a_course_that_needs_neither_gets_neither():
    remarks = [
        adaptive(remembering(300, seed), FORMULA).sustained_effects(2).attrs.get("remarks", [])
        for seed in range(20)
    ]
    assert sum("may vary with" in said(each) for each in remarks) <= 3


def test_the_response_so_far_is_its_formula_at_the_true_shrinkage():
    data = remembering(3000, spread=0.7)
    results = model(data, "y ~ a + x + last").fit(0)
    full = results._analysis.full
    assert_allclose(
        memory._shrinkage(full.stage.panels, full.sandwich.equation, full.params), 1, rtol=0.15
    )
    (panel,) = full.stage.panels.parts
    found = memory._response_so_far(panel, full.sandwich.equation, full.params, 2.0)
    rows = data.assign(e=results.resid / full.stage.design.outcome.unit).iloc[panel.source_rows]
    for k in range(12):
        earlier = rows.iloc[k - k % 6 : k]
        sums = np.array([earlier.a @ earlier.e, earlier.a.sum()])
        assert_allclose(found[:, k], sums / (earlier.a.sum() + 2), atol=1e-9)


def test_a_course_adjusts_for_the_outcomes_that_prompt_a_start():
    data = grid(4000, 5)[1].astype({"a": float})
    rng, level = np.random.default_rng(2), np.random.default_rng(3).normal(size=4000)
    a, y = np.zeros((2, 4000))
    for visit in range(5):
        a = np.maximum(a, rng.random(4000) < 0.05 + 0.3 * (y > 0.5))
        y = a + level + 0.7 * rng.normal(size=4000)
        data.loc[data.visit == visit, ["a", "y"]] = np.column_stack([a, y])
    found = adaptive(data, "y ~ a + C(visit)").sustained_effects(2)
    assert_covers(found.loc[1], 1, 0.06)
    assert_covers(found.loc[2], 1, 0.06)
    assert adaptive(data, "y ~ a + C(visit)", history=False).sustained_effects(2).lower[2] > 1.2


def test_a_drift_does_not_bias_the_later_lags():
    rng, data = grid(4000, 4)
    data["a"] = feedback(4000, n_visits=4, pull=0, habit=2).a
    data["last"] = data.groupby("id").a.shift(fill_value=0)
    data["y"] = data.a * data.visit**2 / 3 + rng.normal(size=len(data))
    found = adaptive(data, "y ~ a + last + C(visit)").delayed_effects(2).average_effect()
    assert_covers(found.loc[1], 0, 0.04)
    assert_covers(found.loc[2], 0, 0.05)


@pytest.mark.parametrize("carry", [0, 0.8])
def test_the_published_fit_leaves_gee_only_where_the_feedback_test_rejects(carry):
    data = feedback(2000, pull=0, carry=carry)
    found, gee, sequential = (
        model(data, cov_struct="exchangeable", weighting=each).fit()
        for each in (None, "gee", "sequential")
    )
    assert (gee.feedback_test().pvalue < 0.05) == bool(carry)
    assert_allclose(found.params, (sequential if carry else gee).params)
    assert_covers(found.average_effect().iloc[0], 1, 0.02)
    assert ("The weighting is not 'gee'" in said(found.summary())) == bool(carry)


def test_weights_that_vary_within_subjects_get_the_sequential_weighting():
    data = feedback(300, pull=0)
    found, expected = (
        model(data, cov_struct="ar1", weights=1 + data.visit, weighting=each).fit(0)
        for each in (None, "sequential")
    )
    assert_allclose(found.params, expected.params)
