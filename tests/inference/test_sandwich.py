import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from penalizedg import SNMMPenalizedG

from ..helpers import COVARIATES, STRUCTURES, gappy, model, panel
from ..oracle import Oracle

PANELS = {
    "balanced": lambda: panel(80),
    "gappy": gappy,
    "long": lambda: panel(40, [2, 30], correlation=0.3),
}


def check_sandwiches(fitted, literal, weight):
    found = {}
    for cov_type in ("robust", "bias_reduced", "paper"):
        results = fitted.fit(weight, standardize=False, cov_type=cov_type)
        kept = results.params != 0
        found[cov_type] = results.cov_params().loc[kept, kept].to_numpy()
    params = results.params.to_numpy()
    assert not kept.all()
    assert_allclose(found["robust"], literal.sandwich(params, False), rtol=1e-6, atol=1e-10)
    assert_allclose(found["robust"], literal.stacked(params), rtol=1e-6, atol=1e-9)
    assert_allclose(found["bias_reduced"], literal.sandwich(params, True), rtol=1e-6, atol=1e-10)
    assert_allclose(found["paper"][6:, 6:], literal.paper(params, weight), rtol=1e-6, atol=1e-10)
    assert_allclose(found["paper"][:6, :6], found["robust"][:6, :6])
    assert_allclose(results.standard_errors("robust")[kept] ** 2, np.diag(found["robust"]))


@pytest.mark.parametrize("weighting", ["gee", "sequential"])
@pytest.mark.parametrize(
    ("structure", "visits"),
    [(s, v) for s in STRUCTURES for v in PANELS if (s, v) != ("unstructured", "long")],
)
def test_sandwiches_match_the_literal_ones(structure, visits, weighting):
    data = PANELS[visits]()
    literal = Oracle(data, COVARIATES, structure, weighting == "sequential")
    check_sandwiches(model(data, cov_struct=structure, weighting=weighting), literal, 0.5)


def test_paper_sandwich_of_a_shrunk_fit():
    data = panel(80, variance=0.3)
    fitted = model(data, cov_struct="exchangeable")
    path = fitted.fit(standardize=False).dric_path
    shrunk = path[(path["df"] % 1).between(0.1, 0.9) & (path["n_selected"] < 5)]
    check_sandwiches(fitted, Oracle(data, COVARIATES, "exchangeable"), shrunk["pen_wt"].iloc[0])


@pytest.mark.parametrize("structure", STRUCTURES)
def test_row_weights_enter_every_stage(structure):
    data = gappy()
    data["w"] = np.random.default_rng(0).uniform(0.5, 2, len(data))
    literal = Oracle(data, COVARIATES, structure, sequential=True, weights=data["w"])
    fitted = model(data, cov_struct=structure, weights="w", weighting="sequential")
    results = fitted.fit(0.4, standardize=False)
    assert_allclose(results.propensity_params, literal.beta, atol=1e-8)
    assert_allclose(results.params, literal.algorithm_1(0.4), atol=2e-4)
    assert results.dric == pytest.approx(literal.dric(results.params.to_numpy(), 0.4)[0])
    check_sandwiches(fitted, literal, 0.4)


@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced"])
def test_trial_matches_weighted_centred_least_squares(cov_type):
    rng = np.random.default_rng(0)
    data = panel(30, 40)
    data["avail"] = (rng.random(len(data)) < 0.8).astype(int)
    data["a"] = data["avail"] * (rng.random(len(data)) < 0.6)
    results = model(data, "y ~ a + l3", propensity_scores=0.6, weights="avail").fit(
        cov_type=cov_type
    )
    available = data[data["avail"] == 1]
    centred = sm.GEE.from_formula("y ~ l3 + I(a - 0.6)", "id", available).fit(cov_type=cov_type)
    assert results.params["a"] == pytest.approx(centred.params.iloc[-1], rel=1e-9)
    assert results.bse["a"] == pytest.approx(centred.bse.iloc[-1], rel=1e-6)
    assert "no candidate modifier" in str(results.summary())


def test_sequential_correlation_is_held_where_it_would_run_away():
    data = panel(40, [2, 30])
    results = model(data, cov_struct="exchangeable", weighting="sequential").fit(0)
    assert "estimated once, and held" in str(results.summary())
    literal = Oracle(data, COVARIATES, "exchangeable", sequential=True)
    initial = np.linalg.solve(literal.D.T @ literal.X, literal.D.T @ literal.y)
    params = results.params.to_numpy()
    assert_allclose(literal.scores(params, literal.inverses(initial)).sum(axis=0), 0, atol=1e-6)
    assert_allclose(results.cov_params(), literal.sandwich(params, False, initial), rtol=1e-6)
    assert results.cov_struct.dep_params == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize("rare", [0.5, 0.002])
def test_among_many_subjects_one_step_gives_the_left_out_influences(monkeypatch, rare):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(16_000) // 2, "a": rng.integers(2, size=16_000)})
    data["x"] = 1 * (rng.random(len(data)) < rare)
    data["y"] = data.a + data.x + rng.normal(size=len(data))
    model = SNMMPenalizedG.from_formula("y ~ a * x", "id", data, treatment="a")
    plain, quick = (model.fit(0, cov_type=each).bse for each in ("robust", "bias_reduced"))
    monkeypatch.setattr("penalizedg._stage.sandwich._MANY_PER_TERM", np.inf)
    exact = model.fit(0, cov_type="bias_reduced").bse
    assert np.all(np.abs(quick - exact) <= 0.01 * np.abs(plain - exact))
