"""The propensity's regressions and what follows from them, against closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from penalizedg import simulation
from penalizedg._data.formula.derived import product_columns
from penalizedg._utils.errors import EstimationError

from .. import stacked
from ..helpers import model

ARMS = simulation.arms(60, rng=0).data.assign(w=lambda d: 1 + d["l3"].abs())
BINARY = ARMS.assign(a=1 * (ARMS["a"] == "full"))
KINDS = pytest.mark.parametrize("data", [BINARY, ARMS], ids=["binary", "arms"])
P, W = stacked.with_ones(ARMS, ["l1", "l2"]), (ARMS["w"] / ARMS["w"].mean()).to_numpy()


def stage_of(data, **options):
    return model(data, "y ~ a * (l1 + l2)", treatment="a", weights="w", **options)._stage


def arms_of(data):
    return pd.get_dummies(data["a"]).to_numpy(float).T


def chances(stage):
    (panel,) = stage.treated.panels.parts
    return np.vstack([1 - panel.propensity.sum(axis=0), panel.propensity])


@KINDS
def test_a_learned_term_has_a_prior_of_one_log_odds_per_unexplained_deviation(data):
    stage = stage_of(data)
    first, second = ([stage.design.columns[k]] for k in stage.design.propensity[1:])
    stage = stage.with_design(stage.design.extended(product_columns(first, second), "propensity"))
    term, root = P[:, 1] * P[:, 2], np.sqrt(W)
    left = term - P @ np.linalg.lstsq(P * root[:, None], term * root)[0]
    design, fitted = np.column_stack([P, left / np.sqrt(np.mean(W * left**2))]), chances(stage)
    params = np.linalg.lstsq(design, np.log(fitted[1:] / fitted[0]).T)[0]
    scores = design.T @ (W * (arms_of(data) - fitted))[1:].T
    assert np.abs(params[3]).min() > 1e-3
    assert_allclose(scores, params * np.array([[0], [0], [0], [1]]), atol=1e-6)


@KINDS
def test_newtons_terms_are_the_likelihoods(data):
    treated = stage_of(data).treated
    (panel,), fitted = treated.panels.parts, treated.model
    params, columns = np.linspace(-1, 1, len(fitted.params)), panel.columns[fitted.columns]

    def terms(params):
        return fitted._newton_terms(panel, params)

    odds = np.vstack([np.zeros(len(W)), params.reshape(-1, 3) @ columns])
    received = (softmax(odds, axis=0) * arms_of(data)).sum(axis=0)
    loss, score, information, misfits = terms(params)
    assert loss == pytest.approx(-W @ np.log(received)) and misfits == np.sum(received <= 0.5)
    steps = 1e-5 * np.eye(len(params))
    for k, slope in enumerate([score, information]):
        numeric = [(terms(params - h)[k] - terms(params + h)[k]) / 2e-5 for h in steps]
        assert_allclose(slope, numeric, rtol=1e-6, atol=1e-6)


@KINDS
def test_newton_comes_back_from_a_start_that_overshoots(data):
    stage = stage_of(data)
    fitted = stage.treated.model
    far = replace(fitted, params=fitted.params + 3)._newton(stage.panels, stage.design)
    assert_allclose(far.params, fitted.params, atol=1e-7)


@KINDS
def test_the_criterions_loss_has_the_overlap_weights(data):
    stage = stage_of(data)
    products, inverse, arms = stage.products, 1 / chances(stage), arms_of(data)
    overlap = (arms * inverse).sum(axis=0) / inverse.sum(axis=0)
    residuals = products.equation.residuals(*products.panels.parts, products.initial)
    vector = np.append(-products.initial, 1)
    assert vector @ products.loss @ vector == pytest.approx(np.mean(W * overlap * residuals**2))


def test_a_step_is_a_deviation_or_the_distance_between_two_values():
    stage = stage_of(BINARY)
    places, mean = stage.design.treatment_free[1:], np.average(ARMS["l2"], weights=W)
    units, centres = np.transpose([(c.unit, c.centre) for c in stage.design.columns])[:, places]
    deviation = np.sqrt(np.average((ARMS["l2"] - mean) ** 2, weights=W))
    assert_allclose(stage.products.steps[places] * units, [1, deviation])
    assert_allclose(stage.products.means[places] * units + centres, W @ P[:, 1:] / len(W))


def test_a_column_of_three_values_steps_by_its_deviation():
    counts = BINARY["l1"] * (BINARY["l2"] > 0) * (1 + (BINARY["l3"] > 0))
    stage = stage_of(BINARY.assign(l2=counts))
    step = stage.products.steps[stage.design.treatment_free[2]]
    unit = stage.design.columns[stage.design.treatment_free[2]].unit
    assert step * unit == pytest.approx(np.sqrt(np.cov(counts, aweights=W, ddof=0)))


def test_separation_names_the_covariate_that_causes_it():
    with pytest.raises(EstimationError, match=r"perfectly, most strongly through 'l2'\."):
        stage_of(BINARY.assign(a=1 * (BINARY["l2"] > 0.3))).solve()
