"""Small panels and comparisons that many tests share."""

from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

from penalizedg import SNMMPenalizedG, simulation
from penalizedg._data.order import by_data

HERE = Path(__file__).parent
STRUCTURES = ["independence", "exchangeable", "ar1", "unstructured"]
COVARIATES = ["l1", "l2", "l3", "x1", "x2"]
FORMULA = "y ~ a * (l1 + l2 + l3 + x1 + x2)"


def panel(n_subjects=120, n_visits=4, seed=0, **options):
    """A panel in which l1 and l2, and nothing else, modify the effect."""
    options = {"blip": {"l1": -2.5, "l2": 1.5}, "exp_coef": 0, **options}
    data = simulation.standard(n_subjects, n_visits, rng=seed, **options).data
    # The short formula leaves out l4 to l6, so they are taken out of the outcome.
    data["y"] -= data[["l4", "l5", "l6", "alag"]].sum(axis=1)
    return data[["id", "visit", "y", "a", *COVARIATES]]


def gappy(seed=1):
    """Unequal visits, with gaps and with subjects of one row."""
    data = panel(150, 5, seed, correlation=0.4)
    return data[np.random.default_rng(seed).random(len(data)) < 0.65].reset_index(drop=True)


def model(data, formula=FORMULA, **options):
    return SNMMPenalizedG.from_formula(
        formula, data=data, **{"groups": "id", "time": "visit", **options}
    )


def fit(data, formula=FORMULA, **options):
    return model(data, formula, **options).fit(n_pen_wt=25)


def assert_same_fit(found, expected, tol=1e-7):
    assert_allclose(found.params.to_numpy(), expected.params.to_numpy(), rtol=tol, atol=tol)
    assert_allclose(found.bse.to_numpy(), expected.bse.to_numpy(), rtol=tol, atol=tol)
    assert_allclose(found.dric, expected.dric, rtol=tol, atol=tol)
    assert found.nobs == expected.nobs


def in_drawing_order(results, units):
    """The labels in the column `units`, in the order from which folds and resamples are drawn."""
    (panel,) = results._analysis.stage.as_written().panels.parts
    return units.to_numpy()[panel.source_rows[panel.units.starts[by_data(panel)]]]
