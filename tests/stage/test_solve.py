"""One G-estimation and its sandwich, against the estimating equations solved literally."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from penalizedg import simulation
from penalizedg._stage.newton import Stopping, squared_distance
from penalizedg._utils.errors import ConvergenceError, EstimationError
from penalizedg._utils.linalg import solve

from .. import stacked
from ..helpers import model
from ..oracle import Oracle

FORMULA, N_VISITS = "y ~ a * (l1 + l2)", 6
COUNTS = simulation.count(80, rng=0).data.assign(
    w=lambda d: 1 + d["l3"].abs(), o=lambda d: np.log(d["months"])
)
F, A, Y, W, OFFSET = stacked.with_ones(COUNTS, ["l1", "l2"]), *COUNTS[["a", "y", "w", "o"]].T.values
EVERY, SOME = np.arange(6), np.array([0, 1, 2, 3, 5])


def stage_of(data=COUNTS, **options):
    return model(data, FORMULA, **options)._stage


def in_user_units(solution, cov_type="robust"):
    """The kept coefficients and their covariance."""
    table, kept = solution.stage.products.coefficients, solution.kept
    unscale = table.unscale[np.ix_(kept, kept)]
    covariance = unscale @ solution.sandwich.covariance(cov_type) @ unscale.T
    return table.to_user(solution.params)[kept], covariance


def literal(link, kept, inverse=None, spread=1.0):
    """The root of the propensity's equations and D' W r, with the weights and the offset."""

    def rows(theta):
        params = np.zeros(6)
        params[kept], surprise = theta[3:], A - expit(F @ theta[:3])
        untreated, blip = F @ params[:3] + OFFSET, A * (F @ params[3:])
        r = Y * np.exp(-blip) - np.exp(untreated) if link == "log" else Y - blip - untreated
        if inverse is not None:
            r = spread * ((r / spread).reshape(-1, N_VISITS) @ inverse).ravel()
        return (W * np.vstack([F.T * surprise, np.vstack([F.T, F.T * surprise])[kept] * r])).T

    theta, covariance = stacked.solve(rows, np.zeros(3 + len(kept)), COUNTS["id"])
    return theta[3:], covariance[3:, 3:]


@pytest.mark.parametrize("kept", [EVERY, SOME], ids=["all", "some"])
@pytest.mark.parametrize("structure", ["independence", "exchangeable"])
@pytest.mark.parametrize("link", ["identity", "log"])
def test_the_root_and_its_sandwich_are_the_literal_ones(link, structure, kept):
    stage = stage_of(link=link, cov_struct=structure, weights="w", offset="o")
    solution, weighting = stage.solve(kept=kept), ()
    if structure == "exchangeable":
        rho = float(np.squeeze(solution.sandwich.dependence))
        assert rho > 0.1
        spread = np.exp((F @ literal(link, EVERY)[0][:3] + OFFSET) / 2) if link == "log" else 1.0
        weighting = np.linalg.inv(rho + (1 - rho) * np.eye(N_VISITS)), spread
    for found, expected in zip(
        in_user_units(solution), literal(link, kept, *weighting), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-5, atol=1e-8)
    assert not np.delete(solution.params, kept).any()


@pytest.mark.parametrize("kept", [EVERY, SOME], ids=["all", "some"])
@pytest.mark.parametrize("structure", ["exchangeable", "ar1", "unstructured"])
def test_an_iterated_structure_agrees_with_the_residuals_of_its_root(structure, kept):
    stage = stage_of(cov_struct=structure)
    solution = stage.solve(stage.working(), kept, Stopping(tol=1e-11))
    oracle, params = Oracle(COUNTS, ["l1", "l2"], structure), np.zeros(6)
    params[kept], covariance = in_user_units(solution)
    assert_allclose(oracle.scores(params, oracle.inverses(params)).sum(axis=0)[kept], 0, atol=1e-7)
    assert_allclose(covariance, oracle.stacked(params), rtol=1e-5)
    left_out = in_user_units(solution, "bias_reduced")[1]
    assert_allclose(left_out, oracle.sandwich(params, leave_out=True), rtol=1e-5)


def test_by_default_the_structure_is_that_of_the_independence_fit():
    oracle = Oracle(COUNTS, ["l1", "l2"], "ar1")
    first = np.linalg.solve(oracle.D.T @ oracle.X, oracle.D.T @ oracle.y)
    params, _ = in_user_units(stage_of(cov_struct="ar1").solve())
    assert_allclose(oracle.scores(params, oracle.inverses(first)).sum(axis=0), 0, atol=1e-7)


@pytest.mark.parametrize("n_visits", [2, 6], ids=["fewer rows than terms", "as many"])
def test_an_influence_is_the_change_when_its_subject_is_left_out(n_visits):
    data = COUNTS[COUNTS["visit"] < n_visits]
    solution = stage_of(data, propensity_scores=0.4).solve()
    H, a, y = stacked.with_ones(data, ["l1", "l2"]), *data[["a", "y"]].T.values
    X, D = (np.hstack([H, H * each[:, None]]) for each in (a, a - 0.4))
    others = [(data["id"] != k).to_numpy() for k in data["id"].unique()]
    without = np.array([np.linalg.solve(D[r].T @ X[r], D[r].T @ y[r]) for r in others])
    (influences,) = solution.sandwich.influences("bias_reduced").parts
    found = solution.stage.products.coefficients.unscale @ influences
    assert_allclose(found.T, in_user_units(solution)[0] - without, atol=1e-6)


def test_a_subject_who_carries_a_term_moves_the_fit_at_most_fifty_times_as_far():
    data = COUNTS.assign(l2=COUNTS["x1"] * np.where(COUNTS["id"] == 0, 1, 1e-3))
    solution = model(data, "y ~ a + l2", propensity_scores=0.4)._stage.solve()
    squares = solution.stage.products.variance[:-1, :-1]
    moves = (solution.sandwich.influences(each).parts[0] for each in ("bias_reduced", "robust"))
    left_out, plain = (np.sqrt(np.diag(each.T @ squares @ each)) for each in moves)
    assert left_out[0] / plain[0] == pytest.approx(50) and (left_out < 2 * plain)[1:].all()


def test_a_plug_in_sees_the_untreated_mean_plus_the_scaled_residual():
    products = stage_of(link="log", offset="o").products
    params = products.coefficients.to_user(products.initial)
    mean, untreated = np.exp(F @ params[:3] + OFFSET), Y * np.exp(-A * (F @ params[3:]))
    found = products.equation.working_outcome(*products.panels.parts)
    assert_allclose(found, mean + (untreated - mean) / np.sqrt(mean))


def test_the_homoskedastic_covariance_is_that_of_instrumental_variables():
    solution = stage_of(propensity_scores=0.4).solve()
    X, D = (np.hstack([F, F * each[:, None]]) for each in (A, A - 0.4))
    effect, unscale = np.linalg.solve(D.T @ X, D.T), solution.stage.products.coefficients.unscale
    found = unscale @ solution.sandwich.homoskedastic() @ unscale.T
    assert_allclose(found / solution.stage.design.outcome.unit**2, effect @ effect.T, atol=1e-10)


def test_a_step_is_measured_in_residual_variances():
    products = stage_of(propensity_scores=0.4).products
    start, residuals = products.initial, products.equation.residuals
    before, after = (residuals(*products.panels.parts, each) for each in (start, start + 0.1))
    expected = np.mean((after - before) ** 2) / np.mean(before**2)
    assert squared_distance(products, start, start + 0.1) == pytest.approx(expected)


def test_unequal_clusters_count_as_fewer():
    clustered = stage_of(
        COUNTS.assign(c=np.searchsorted([40, 60], COUNTS["id"], "right")), cluster="c"
    )
    assert clustered.products.effective_units == pytest.approx(1 / (1 / 4 + 1 / 16 + 1 / 16))


def test_the_papers_sandwich_spends_a_subject_on_each_propensity_term():
    enough, too_few = (stage_of(COUNTS[COUNTS["id"] < n], propensity="l2") for n in (7, 6))
    assert np.isfinite(enough.solve(kept=np.arange(4)).sandwich.covariance("paper")).all()
    with pytest.raises(EstimationError, match="there are 4"):
        too_few.solve(kept=np.arange(4)).sandwich.covariance("paper")


def test_too_few_iterations_are_an_error_that_names_the_limit():
    stage = stage_of(cov_struct="exchangeable")
    with pytest.raises(ConvergenceError, match="maxiter=1 "):
        stage.solve(stage.working(), stopping=Stopping(maxiter=1))


def test_a_singular_system_is_blamed_on_the_data():
    with pytest.raises(EstimationError, match="singular"):
        solve(np.ones((2, 2)), np.ones(2))
    with pytest.raises(EstimationError, match="cannot identify the blip term 'a:l2'"):
        stage_of(COUNTS.assign(l2=COUNTS["l2"] * (1 - COUNTS["a"]))).solve()


@pytest.mark.parametrize("shapes", [((2, 3), (2,)), ((2,), (2,)), ((2, 2), (3,))])
def test_a_wrong_shape_is_not_blamed_on_the_data(shapes):
    with pytest.raises(ValueError) as caught:
        solve(*(np.random.default_rng(0).random(shape) for shape in shapes))
    assert not isinstance(caught.value, EstimationError)


def test_a_coefficient_that_does_not_exist_is_a_fault_of_the_caller():
    with pytest.raises(IndexError):
        stage_of().solve(kept=np.arange(7))
