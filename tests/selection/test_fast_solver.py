"""The solver's shortcuts reach the roots that the plain solver does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.genmod import cov_struct as stock

from penalizedg import simulation
from penalizedg._methods.penalized import curve, ridge
from penalizedg._methods.penalized.profiled import ProfiledEquations

from ..helpers import STRUCTURES, model, panel
from .plain_solver import PlainSolver

pytestmark = [
    pytest.mark.filterwarnings("ignore::penalizedg.CorrelationRepairWarning"),
    pytest.mark.filterwarnings("ignore::penalizedg.SparseModifierWarning"),
]


class Bare(stock.Exchangeable):
    pass


class Tilted(stock.Exchangeable):
    """Nearly exchangeable, but its estimate also follows a coefficient."""

    def update(self, params):
        super().update(params)
        self.dep_params += 1e-3 * np.tanh(params[-1])


def random_problem(seed):
    """Every fifth is wide enough for the iterative steps; half have lost some visits."""
    rng = np.random.default_rng(seed)
    if seed % 5 == 4:
        sample = simulation.high_dimension(rng.integers(150, 250), rng.integers(50, 60), rng=rng)
    else:
        size = rng.integers(60, 200), rng.integers(3, 7)
        sample = simulation.standard(*size, correlation=rng.uniform(0, 0.9), rng=rng)
    data = sample.data[rng.random(len(sample.data)) < rng.choice([0.8, 1])]
    fitted = model(
        data,
        sample.formula,
        cov_struct=STRUCTURES[seed % 4],
        weighting=rng.choice(["gee", "sequential"]),
    )
    options = {"penalty": rng.choice(["scad", "mcp"]), "standardize": bool(rng.integers(2))}
    return fitted, {**options, "n_pen_wt": 40}


def assert_same_as_plain(fitted, options, monkeypatch):
    found = fitted.fit(**options)
    monkeypatch.setattr("penalizedg._methods.penalized.method.Solver", PlainSolver)
    expected = fitted.fit(**options)
    assert_array_equal(found.params_path != 0, expected.params_path != 0)
    # Each solver stops within tol residual standard deviations of the root.
    bound = 10 * options.get("tol", 1e-6)
    assert_allclose(found.params_path, expected.params_path, rtol=0, atol=bound)
    assert_allclose(found.dric_path.astype(float), expected.dric_path.astype(float), atol=1e-4)
    assert_allclose(found.pen_wt, expected.pen_wt)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.filterwarnings("ignore::penalizedg.DroppedModifierWarning")
def test_random_problems(seed, monkeypatch):
    # A wide unstructured fit reuses systems from nearby coefficients, and so reaches a neighbouring
    # root at about one weight in 150. Without that reuse, every root must be the same.
    monkeypatch.setattr(ProfiledEquations, "nearby", lambda self, params, _: self.exact(params))
    assert_same_as_plain(*random_problem(seed), monkeypatch)


@pytest.mark.parametrize(
    "struct", [Bare(), Tilted(), stock.Stationary(2, grid=True)], ids=lambda s: type(s).__name__
)
def test_plugins_whether_or_not_one_number_fixes_them(struct, monkeypatch):
    assert_same_as_plain(model(panel(50), cov_struct=struct), {"n_pen_wt": 12}, monkeypatch)


@pytest.mark.parametrize("structure", ["exchangeable", "ar1"])
def test_interpolation_keeps_up_with_a_tight_tolerance(structure, monkeypatch):
    assert_same_as_plain(model(panel(), cov_struct=structure), {"tol": 1e-10}, monkeypatch)


def test_roots_of_a_guessed_curve_are_checked(monkeypatch):
    # With a curve that trusts its first node, only the check at the roots can find the error.
    monkeypatch.setattr(curve.Curve, "_next_size", lambda self: 0.0)
    assert_same_as_plain(model(panel(50), cov_struct=Bare()), {"n_pen_wt": 12}, monkeypatch)


def test_steps_that_the_iteration_misses_are_factored(monkeypatch):
    monkeypatch.setattr(
        ridge, "_iterate", lambda _, target, __: (0 * target, np.zeros(len(target), bool))
    )
    assert_same_as_plain(*random_problem(9), monkeypatch)


@pytest.mark.parametrize("structure", ["exchangeable", "ar1"])
def test_a_wide_path_profiles_and_factors_few_whole_systems(structure, monkeypatch):
    profiled, factored = [], []
    profile, factor = ProfiledEquations._profile, ridge.solve_whole

    def counting_profile(self, params):
        profiled.extend(params)
        return profile(self, params)

    def counting_factor(stack, ridges):
        factored.extend(ridges)
        return factor(stack, ridges)

    monkeypatch.setattr(ProfiledEquations, "_profile", counting_profile)
    monkeypatch.setattr(ridge, "solve_whole", counting_factor)
    simulation.high_dimension(400, 100, rng=0).model(cov_struct=structure).fit()
    # The plain solver factors about ten systems for each of the 100 weights.
    assert len(profiled) < 20 and len(factored) < 100
