import numpy as np
import pytest
from numpy.testing import assert_allclose

from penalizedg import MCP, SCAD, PathConvergenceWarning, simulation

from .. import oracle
from ..helpers import COVARIATES, STRUCTURES, assert_same_fit, gappy, model, panel

PANELS = {"balanced": lambda: panel(80), "gappy": gappy}


@pytest.mark.parametrize("weighting", ["gee", "sequential"])
@pytest.mark.parametrize("visits", PANELS)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_path_reaches_the_root_of_algorithm_1(structure, visits, weighting):
    data, weights = PANELS[visits](), [2.0, 0.6, 0.2, 0.0]
    literal = oracle.Oracle(data, COVARIATES, structure, weighting == "sequential")
    results = model(data, cov_struct=structure, weighting=weighting).fit(weights, standardize=False)
    for weight, params, row in zip(
        weights, results.params_path.to_numpy(), results.dric_path.itertuples(), strict=True
    ):
        # The algorithm's own perturbation of 1e-6 leaves its zeros about this far from zero.
        assert_allclose(params, literal.algorithm_1(weight), atol=2e-4 if weight else 1e-5)
        assert_allclose([row.dric, row.df], literal.dric(params, weight), rtol=1e-6)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("penalty", ["scad", "mcp"])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_optimality_conditions_hold_along_the_path(structure, penalty, standardize):
    data = gappy()
    literal = oracle.Oracle(data, COVARIATES, structure)
    results = model(data, cov_struct=structure).fit(
        penalty=penalty, standardize=standardize, n_pen_wt=30
    )
    units = literal_units(literal) if standardize else np.ones(5)
    assert results.dric_path["converged"].all()
    for weight, params in results.params_path.iterrows():
        params = params.to_numpy()
        score = literal.scores(params, literal.inverses(params)).mean(axis=0)
        assert_allclose(score[:7], 0, atol=1e-5)
        pull, own = score[7:] / units, params[7:] * units
        slope = getattr(oracle, penalty)(np.abs(own), weight)
        assert_allclose(pull[own != 0], (slope * np.sign(own))[own != 0], atol=1e-5)
        assert np.all(np.abs(pull[own == 0]) <= weight * (1 + 1e-5))


def literal_units(literal):
    """Standard deviations, or 1 for the indicator l1, scaled to a mean curvature of 0.1."""
    steps = np.append(1, literal.H[:, 2:].std(axis=0))
    initial = np.linalg.solve(literal.D.T @ literal.X, literal.D.T @ literal.y)
    H = literal.breads(literal.inverses(initial)).mean(axis=0)
    profiled = H[7:, 7:] - H[7:, :7] @ np.linalg.solve(H[:7, :7], H[:7, 7:])
    return steps * np.sqrt(np.mean(np.diag(profiled) / steps**2) / 0.1)


def test_wide_model_reaches_the_root_of_algorithm_1():
    sample = simulation.high_dimension(150, 35, rng=0)
    covariates = [term[2:] for term in sample.truth.index[1:]]
    literal = oracle.Oracle(sample.data, covariates, "exchangeable")
    results = sample.model(cov_struct="exchangeable", propensity=None).fit(
        [0.3, 0.25], standardize=False
    )
    for weight, params in results.params_path.iterrows():
        assert_allclose(params, literal.algorithm_1(weight), atol=2e-4)


def test_automatic_grid_runs_from_no_modifier_to_nearly_all():
    path = simulation.standard(rng=3).model(cov_struct="exchangeable").fit().dric_path
    assert len(path) == 100
    assert_allclose(np.diff(np.log(path["pen_wt"]), 2), 0, atol=1e-10)
    assert path["n_selected"].iloc[0] == 0 < path["n_selected"].iloc[1]
    assert path["n_selected"].iloc[-1] >= 14


def test_ties_go_to_the_largest_weight():
    results = model(panel(), cov_struct="exchangeable").fit()
    path = results.dric_path
    tied = path[path["dric"] == path["dric"].min()]
    assert len(tied) > 1 and results.pen_wt == tied["pen_wt"].max()


def test_a_weight_gives_the_same_fit_alone_as_on_the_path():
    fitted = model(panel(), cov_struct="ar1")
    results = fitted.fit()
    assert_same_fit(fitted.fit(results.pen_wt), results, 1e-5)


@pytest.mark.parametrize("name", ["x1", "a:x1", ["x1"]])
def test_unpenalized_modifier_is_always_kept(name):
    results = model(panel()).fit(unpenalized=name)
    assert results.selected_modifiers == ["l1", "l2", "x1"]
    assert (results.params_path["a:x1"] != 0).all()
    assert "Always kept: x1" in str(results.summary())


def test_unconverged_weights_are_flagged_and_never_chosen():
    with pytest.warns(PathConvergenceWarning) as caught:
        results = model(panel(), cov_struct="exchangeable").fit(maxiter=10)
    path = results.dric_path.set_index("pen_wt")
    assert len(caught) == 1 and "did not converge" in str(results.summary())
    assert path.loc[results.pen_wt, "converged"]
    assert path.loc[~path["converged"], "dric"].isna().all()
    assert results.params_path[~path["converged"]].isna().all(axis=None)


def test_no_converged_weight_is_an_error():
    with pytest.raises(RuntimeError, match="maxiter=1"):
        model(panel(), cov_struct="exchangeable").fit(maxiter=1)


def test_penalty_objects():
    class Lasso:
        def derivative(self, size, pen_wt):
            return pen_wt + 0 * size

    data = panel(80)
    fitted = model(data)
    assert_same_fit(fitted.fit(penalty=MCP()), fitted.fit(penalty="mcp"))
    assert_same_fit(fitted.fit(penalty=SCAD(3.7)), fitted.fit())
    expected = oracle.Oracle(data, COVARIATES, "independence").algorithm_1(0.1, Lasso().derivative)
    assert_allclose(fitted.fit(0.1, penalty=Lasso(), standardize=False).params, expected, atol=2e-4)
    with pytest.raises(TypeError, match="derivative"):
        fitted.fit(penalty=object())
    with pytest.raises(ValueError, match="b must"):
        SCAD(2)


@pytest.mark.filterwarnings("ignore::penalizedg.DroppedModifierWarning")
def test_every_weight_converges_when_systems_are_shared():
    sample = simulation.high_dimension(200, 100, rng=2)
    assert sample.model(cov_struct="unstructured").fit().dric_path["converged"].all()
