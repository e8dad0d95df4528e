"""The stock structures on the fast path, and any other through statsmodels' protocol."""

import tracemalloc

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.genmod import cov_struct as stock

from penalizedg import CorrelationRepairWarning, DroppedModifierWarning, simulation

from ..helpers import FORMULA, assert_same_fit, fit, gappy, model, panel

DATA = panel(100, correlation=0.4).assign(ward=lambda d: d["visit"] // 2)


class Bare(stock.Exchangeable):
    pass


class Minimal:
    """Exchangeable from scratch, without even the base class."""

    def __init__(self, as_correlation):
        self.as_correlation = as_correlation

    def update(self, params):
        pairs = zip(self.model.endog_li, self.model.exog_li, strict=True)
        residuals = np.array([y - X @ params for y, X in pairs])
        products = residuals.T @ residuals / len(residuals)
        self.variance = np.diag(products).mean()
        self.dep_params = products[np.triu_indices(4, 1)].mean() / self.variance

    def covariance_matrix(self, expval, index):
        matrix = self.dep_params + (1 - self.dep_params) * np.eye(len(expval))
        return (matrix, True) if self.as_correlation else (self.variance * matrix, False)


class Fast(stock.CovStruct):
    def moment_estimate(self, moments, counts, times):
        return moments[np.triu_indices(len(times), 1)].mean()

    def correlation_matrix(self, dep_params, times):
        return dep_params + (1 - dep_params) * np.eye(len(times))


@pytest.mark.parametrize("weighting", ["gee", "sequential"])
@pytest.mark.parametrize(
    "struct", [Bare(), Minimal(True), Minimal(False), Fast()], ids=["bare", "corr", "cov", "fast"]
)
def test_plugin_matches_the_fast_path(struct, weighting):
    found, expected = (
        fit(DATA, cov_struct=each, weighting=weighting) for each in (struct, "exchangeable")
    )
    assert_same_fit(found, expected, 1e-6)
    assert_allclose(found.params_path, expected.params_path, atol=1e-6)
    assert found.cov_struct.dep_params == pytest.approx(expected.cov_struct.dep_params, abs=1e-6)
    assert_allclose(
        found.standard_errors("bias_reduced"), expected.standard_errors("bias_reduced"), atol=1e-6
    )


def pairs_by_lag(data):
    rows = data.reset_index(drop=True).sort_values("visit").groupby("id").groups
    return {
        who: {k: (r[: len(r) - k].to_numpy(), r[k:].to_numpy()) for k in range(len(r))}
        for who, r in rows.items()
    }


PLUGINS = {
    "stationary grid": lambda d: stock.Stationary(2, grid=True),
    "stationary": lambda d: stock.Stationary(3, grid=False),
    "nested": lambda d: stock.Nested(),
    "labels": lambda d: stock.Equivalence(labels=d["ward"].to_numpy()),
    "pairs": lambda d: stock.Equivalence(pairs=pairs_by_lag(d), return_cov=True),
    "own ar": lambda d: type("Own", (stock.Autoregressive,), {})(grid=True),
    "own unstructured": lambda d: type("Own", (stock.Unstructured,), {})(),
    "own independence": lambda d: type("Own", (stock.Independence,), {})(),
}


@pytest.mark.parametrize("name", PLUGINS)
def test_plugin_solves_the_equations_with_statsmodels_own_estimate(name):
    results = model(DATA, cov_struct=PLUGINS[name](DATA), dep_data="ward").fit(0, tol=1e-9)
    X, params, struct = results.model.exog, results.params.to_numpy(), PLUGINS[name](DATA)
    gee = sm.GEE(
        DATA["y"].to_numpy(),
        X,
        DATA["id"].to_numpy(),
        DATA["visit"].to_numpy(),
        cov_struct=struct,
        dep_data=DATA["ward"].to_numpy(),
    )
    gee.ddof_scale, gee.scaletype = 0, None
    gee.update_cached_means(params)
    struct.update(params)
    D = np.hstack(
        [X[:, :6], X[:, :6] * (DATA["a"] - results.propensity_scores).to_numpy()[:, None]]
    )
    score = 0
    for subject, rows in gee.group_indices.items():
        matrix, _ = struct.covariance_matrix(np.zeros(len(rows)), subject)
        score += D[rows].T @ np.linalg.solve(matrix, results.resid.to_numpy()[rows])
    assert_allclose(score, 0, atol=1e-5)


@pytest.mark.parametrize("name", PLUGINS)
def test_plugin_follows_sorting_and_dropping(name):
    holes = DATA.assign(y=DATA["y"].mask(DATA["id"] % 9 == 0)).sample(frac=1, random_state=0)
    holes["visit"] += 1980
    kept = DATA[DATA["id"] % 9 != 0]
    found, expected = (
        model(d, cov_struct=PLUGINS[name](d), dep_data="ward").fit(0.3) for d in (holes, kept)
    )
    assert_same_fit(found, expected, 1e-6)
    assert "Structure:" in str(found.summary())


def test_stationary_allows_subjects_shorter_than_its_lag():
    results = model(gappy(), cov_struct=stock.Stationary(3, grid=True)).fit(0)
    assert_allclose(results.cov_struct.dep_params[1:], 0.4, atol=0.2)


@pytest.mark.parametrize("name", ["nested", "labels", "pairs", "stock"])
@pytest.mark.filterwarnings("ignore::penalizedg.DroppedModifierWarning")
def test_fits_never_share_a_structure(name):
    struct = stock.Exchangeable() if name == "stock" else PLUGINS[name](DATA)
    before = repr(vars(struct))
    first = model(DATA, cov_struct=struct, dep_data="ward").fit(0)
    estimate = repr(first.cov_struct.dep_params)
    first.model.fit(50)
    again = model(DATA, cov_struct=first.cov_struct, dep_data="ward").fit(0)
    assert repr(vars(struct)) == before and repr(first.cov_struct.dep_params) == estimate
    assert_same_fit(again, first)


@pytest.mark.parametrize("name", ["labels", "pairs", "own unstructured"])
def test_structure_already_used_by_statsmodels(name):
    used = PLUGINS[name](DATA)
    sm.GEE.from_formula(FORMULA, "id", DATA, time=DATA["visit"].to_numpy(), cov_struct=used).fit()
    assert_same_fit(
        model(DATA, cov_struct=used).fit(0), model(DATA, cov_struct=PLUGINS[name](DATA)).fit(0)
    )


@pytest.mark.parametrize(
    ("struct", "error", "message"),
    [
        (
            type("A", (stock.CovStruct,), {"update": print})(),
            TypeError,
            "must define covariance_matrix",
        ),
        (
            type("B", (stock.CovStruct,), {"covariance_matrix": print})(),
            TypeError,
            "must define update",
        ),
        (type("C", (), {"moment_estimate": print})(), TypeError, "must define correlation_matrix"),
        (
            type("D", (Bare,), {"covariance_matrix": lambda *_: np.eye(4)})(),
            ValueError,
            "must return a pair",
        ),
        (stock.Exchangeable, TypeError, r"write Exchangeable\(\)"),
        (stock.GlobalOddsRatio("ordinal"), ValueError, "categorical outcomes"),
        (stock.NominalIndependence(), ValueError, "categorical outcomes"),
        (stock.Nested(), ValueError, "needs dep_data"),
        (stock.Equivalence(labels=[0, 1]), ValueError, "2 labels"),
    ],
)
def test_unusable_structures(struct, error, message):
    with pytest.raises(error, match=message):
        fit(DATA, cov_struct=struct)


def test_plugin_that_is_not_positive_definite_is_repaired():
    broken = type(
        "Broken", (Bare,), {"covariance_matrix": lambda *_: (1.2 - 0.2 * np.eye(4), True)}
    )
    with pytest.warns(CorrelationRepairWarning, match="repaired"):
        results = model(DATA, cov_struct=broken()).fit(0)
    assert np.isfinite(results.bse).all()


def test_unstructured_that_swings_in_and_out_of_repair_is_held():
    sample = simulation.standard(exp_coef=0, structure="ar1", rng=3)
    with pytest.warns(CorrelationRepairWarning, match="held"):
        results = sample.model(cov_struct="unstructured").fit()
    assert results.dric_path["converged"].all() and results.selected_modifiers == sample.modifiers
    assert_allclose(results.standard_errors("bias_reduced"), results.bse, rtol=0.2)


def test_ar1_gaps_by_grid_time_or_distance():
    data = gappy()
    positions = data.groupby("id").cumcount()
    assert_same_fit(
        fit(data, cov_struct=stock.Autoregressive(grid=True)),
        fit(data, cov_struct="ar1", time=positions),
    )
    by_roots = stock.Autoregressive(lambda s, t: np.abs(np.sqrt(s) - np.sqrt(t)).sum(), grid=False)
    assert_same_fit(
        fit(data, cov_struct=by_roots), fit(data, cov_struct="ar1", time=np.sqrt(data["visit"]))
    )


def test_ar1_does_not_let_one_short_gap_take_over():
    days = 30.0 * DATA["visit"]
    usual = fit(DATA, cov_struct="ar1", time=days)
    with pytest.warns(CorrelationRepairWarning):
        close = fit(DATA, cov_struct="ar1", time=days.mask(DATA.index == 1, 1 / 1440))
    assert_allclose(close.params, usual.params, atol=0.05)


def test_ar1_subclass_builds_its_matrix_from_the_gaps():
    own = type("Own", (stock.Autoregressive,), {})(grid=False)
    by_visit, by_half = (model(DATA, cov_struct=own, time=k * DATA["visit"]).fit(0) for k in (1, 2))
    assert_same_fit(by_visit, by_half, 1e-5)


def test_checking_for_dropped_modifiers_leaves_a_plugin_at_the_selected_fit():
    with pytest.warns(DroppedModifierWarning):
        own, expected = (
            model(DATA, cov_struct=struct).fit(pen_wt=100).cov_struct.dep_params
            for struct in (Bare(), "exchangeable")
        )
    assert own == pytest.approx(expected, abs=1e-5)


def test_ar1_is_negative_only_on_whole_gaps():
    data = panel(300, 5, structure="ar1", correlation=-0.5).sample(frac=0.8, random_state=0)
    assert fit(data, cov_struct="ar1").cov_struct.dep_params == pytest.approx(-0.5, abs=0.1)
    assert fit(data, cov_struct="ar1", time=data["visit"] / 3).cov_struct.dep_params == 0


@pytest.mark.parametrize("weighting", ["gee", "sequential"])
@pytest.mark.parametrize("structure", ["exchangeable", "ar1", "unstructured"])
def test_rows_give_what_the_tables_give(structure, weighting, monkeypatch):
    expected = fit(gappy(), cov_struct=structure, weighting=weighting)
    monkeypatch.setattr("penalizedg._correlation.tabulated._LARGE_TABLE", 0)
    assert_same_fit(fit(gappy(), cov_struct=structure, weighting=weighting), expected, 1e-5)


@pytest.mark.filterwarnings("ignore::penalizedg.SparseModifierWarning")
@pytest.mark.parametrize("weighting", ["gee", "sequential"])
@pytest.mark.parametrize("structure", ["independence", "exchangeable", "ar1"])
def test_a_subject_with_50_000_visits_needs_no_square_matrix(structure, weighting):
    data = panel(15_000, 4, correlation=0.0)
    data["id"] = np.maximum(data["id"], 12_499)
    tracemalloc.start()
    results = model(
        data, "y ~ a * (l2 + l3) + l1", cov_struct=structure, weighting=weighting, time=None
    ).fit(0, cov_type="bias_reduced")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8 and results.params["a:l2"] == pytest.approx(1.5, abs=0.4)


@pytest.mark.parametrize(("sign", "limit"), [(1, 0.999), (-1, -0.95 / 7)])
def test_exchangeable_is_clipped_to_a_correlation_matrix(sign, limit):
    data = panel(200, 8, correlation=0.0)
    data = data[(data["id"] < 20) | (data["visit"] < np.where(data["id"] < 100, 2, 1))]
    shared = 30 * np.random.default_rng(0).normal(size=200)[data["id"]] * data["id"].between(20, 99)
    data = data.assign(y=data["y"] + shared * sign ** data["visit"])
    with pytest.warns(CorrelationRepairWarning):
        results = model(data, cov_struct="exchangeable").fit(0)
    assert results.cov_struct.dep_params == pytest.approx(limit)
