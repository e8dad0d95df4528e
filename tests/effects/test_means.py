"""Parts of the standardized means that have closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from penalizedg._questions.contrasts import read_contrasts
from penalizedg._questions.effects.means import standardize
from penalizedg._questions.effects.scores import CorrectedArms, floors_of

from ..helpers import model, panel

DATA = panel(60)


def test_the_floor_of_a_rare_arm_is_lowered_in_proportion():
    rare = DATA.assign(a=1 * (np.arange(len(DATA)) % 20 == 0))
    assert_allclose(floors_of(model(rare, "y ~ a + l2")._stage.panels), [0.02, 0.02 * 0.05 / 0.2])


def test_the_gradient_of_a_mean_effect_is_the_mean_of_the_modifiers():
    full = model(DATA, "y ~ a * l2").fit(0)._analysis.full
    found = standardize(full, read_contrasts(full.stage.design, None), "all", None, correct=False)
    table = full.stage.products.coefficients
    slopes = (found.gradients[0] - found.gradients[1]) @ np.linalg.inv(table.unscale)
    assert slopes * table.design.outcome.unit == pytest.approx([0, 0, 1, DATA["l2"].mean()])


def test_a_left_out_subject_also_leaves_the_count():
    few = DATA[DATA["id"] < 12]

    def average(data):
        written = model(data, "y ~ a", propensity_scores=0.5)
        return written.fit_adaptive(flexible=False).average_effect().iloc[0]

    found = average(few)
    moves = [average(few[few["id"] != k])["effect"] - found["effect"] for k in range(12)]
    assert found["std_err"] == pytest.approx(np.linalg.norm(moves), rel=0.02)


def test_overlap_of_two_among_three_arms_is_by_the_harmonic_mean_of_their_chances():
    chances, given = np.array([[0.2, 0.5, 0.1], [0.3, 0.1, 0.6]]), np.eye(3)[1:]
    fit, contrast = SimpleNamespace(propensity=chances), SimpleNamespace(arms=[1, 2])
    _, weights = CorrectedArms.weights(SimpleNamespace(over="overlap"), None, given, fit, contrast)
    assert_allclose(weights, given / chances / (1 / chances).sum(axis=0))


def test_a_ratio_of_means_has_the_error_of_a_jackknife():
    data = DATA.assign(y=np.random.default_rng(0).poisson(np.exp(2 + 0.3 * DATA["a"])))

    def average(data):
        options = {"link": "log", "propensity_scores": 0.5, "cov_struct": "independence"}
        written = model(data, "y ~ a * (l1 + l2 + l3)", **options)
        return written.fit(0, cov_type="bias_reduced").average_effect(over="overlap").iloc[0]

    found = average(data)
    moves = [average(data[data["id"] != k])["effect"] / found["effect"] for k in range(60)]
    assert found["std_err"] == pytest.approx(np.linalg.norm(np.log(moves)), rel=0.02)


def test_damped_steps_reach_the_same_root(monkeypatch):
    def root():
        return model(DATA, "y ~ a * l2", cov_struct="exchangeable").fit(0)._analysis.full.params

    expected = root()
    monkeypatch.setattr("penalizedg._stage.newton.DAMP_AFTER", 0)
    assert_allclose(root(), expected, atol=1e-5)
