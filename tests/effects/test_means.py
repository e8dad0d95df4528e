"""Parts of the standardized means that have closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from penalizedg._questions.contrasts import read_contrasts
from penalizedg._questions.effects.means import standardize
from penalizedg._questions.effects.scores import floors_of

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
