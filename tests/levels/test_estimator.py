"""The centred, jackknifed estimate against dummies, a literal loop and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from .common import BAR, adaptive, average, diary, model, quietly

LAGS = ["last(y)", "last(a)", "last(y, 2)", "last(a, 2)", "last(x)"]


def with_lags(data):
    """The rows whose day before has an outcome. That day stands in for an unknown one before."""
    known = {(row.id, row.day): row for row in data.dropna().itertuples()}
    rows = []
    for (who, day), row in known.items():
        if (last := known.get((who, day - 1))) is not None:
            older = known.get((who, day - 2), last)
            values = [last.y, last.a, older.y, older.a, last.x]
            rows.append(row._asdict() | dict(zip(LAGS, values, strict=True)))
    rows = pd.DataFrame(rows)
    by_subject = rows.groupby("id")
    return rows.assign(early=by_subject.cumcount() < by_subject["y"].transform("size") // 2)


def test_a_dose_is_least_squares_with_dummies_twice_less_that_of_the_halves():
    data = diary(15, 8)
    data["a"] += np.random.default_rng(1).normal(size=len(data))
    rows = with_lags(data)
    values = rows[["a", "x", *LAGS, "y"]].to_numpy()

    def products(cells):
        dummies = pd.get_dummies(cells).to_numpy(float)
        left = values - dummies @ np.linalg.lstsq(dummies, values)[0]
        return left.T @ left

    both = 2 * products(rows["id"]) - products(2 * rows["id"] + rows["early"])
    expected = np.linalg.solve(both[:-1, :-1], both[:-1, -1])
    results = model(data, "y ~ a + x | id").fit(0)
    assert_allclose(results.params[["a", "x", *LAGS]], expected, rtol=1e-7)
    assert_allclose(results.resid.mean(), 0, atol=1e-10)
    left = pd.Series(values @ np.append(-expected, 1))
    assert_allclose(results.scale, left.groupby(rows["id"]).var().mean(), rtol=1e-7)


def less_levels(rows, values):
    found = np.empty(values.shape)
    for k, row in enumerate(rows.itertuples()):
        own = (rows["id"] == row.id).to_numpy()
        half = own & (rows["early"] == row.early).to_numpy()
        whole, part = (np.average(values[each], 0, rows["w"][each]) for each in (own, half))
        found[k] = values[k] - (2 * whole - part)
    return found


@settings(
    max_examples=4,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(st.integers(0, 10_000), st.integers(11, 14), st.floats(0.02, 0.1))
def test_any_panel_solves_the_equation_as_a_loop_writes_it(seed, days, gaps):
    rng, data = np.random.default_rng(seed), diary(30, days, seed, trait=0.5, slope=0.3)
    data["w"] = rng.uniform(0.5, 2, len(data))
    data = data[data["day"] < rng.integers(days - 4, days + 1, 30)[data["id"]]]
    data = data[rng.random(len(data)) > gaps]
    data = data.assign(y=data["y"].mask(rng.random(len(data)) < gaps))
    rows = with_lags(data)
    covariates = sm.add_constant(rows[["x", "b", *LAGS]])
    logit = sm.GLM(rows["a"], covariates, sm.families.Binomial(), var_weights=rows["w"])
    chance = logit.fit(tol=1e-12).fittedvalues.to_numpy()
    free, blip = rows[["x", *LAGS]].to_numpy(), covariates[["const", "x", "b"]].to_numpy()
    a, w = rows["a"].to_numpy(), rows["w"].to_numpy()
    instruments = w[:, None] * np.hstack([free, (a - chance)[:, None] * blip])
    values = np.column_stack([free, a[:, None] * blip, rows["y"]])
    system = instruments.T @ (centred := less_levels(rows, values))
    expected = np.linalg.solve(system[:, :-1], system[:, -1])

    shifted = data.assign(y=data["y"] + 50 * rng.normal(size=30)[data["id"]])
    built = model(data.sample(frac=1, random_state=seed), weights="w")
    results = quietly(built.fit, 0)
    assert_allclose(results.params[["x", *LAGS, "a", "a:x", "a:b"]], expected, atol=1e-6)
    # The corrected average: the blip, and the centred residuals over the chance of what was given.
    repairs = (a - chance) * (centred @ np.append(-expected, 1))
    tilts = (a - chance) ** 2
    scores = tilts * (blip @ expected[-3:]) + repairs
    overlap = np.bincount(rows["b"], w * scores) / np.bincount(rows["b"], w * tilts)
    found = quietly(results.average_effect, by="b", over="overlap")["effect"]
    assert_allclose(found, overlap, atol=1e-6)
    # No level moves the estimate, if the propensity does not read the outcome.
    first, second = (
        quietly(model(each, weights="w", propensity="x").fit, 0).blip_params
        for each in (data, shifted)
    )
    assert_allclose(first, second, atol=1e-7)


def test_standard_errors_are_the_slopes_in_each_subjects_weight():
    data = diary(14, 12, trait=0.5, feedback=0.2)

    def answers(weights):
        built = model(data.assign(w=weights), "y ~ a * x | id", weights="w", propensity="x")
        results = quietly(built.fit_adaptive, cov_type="robust", flexible=False, unpenalized=["x"])
        tables = [
            quietly(results.delayed_effects, 1).average_effect(),
            results.average_outcome().rename(columns={"mean": "effect"}),
        ]
        table = pd.concat(tables)
        return (
            np.append(results.blip_params, table["effect"]),
            np.append(results.bse[["a", "a:x"]], table["std_err"]),
        )

    values, errors = answers(1.0)
    slopes = [(answers(1 + 1e-6 * (data["id"] == k))[0] - values) / 1e-6 for k in range(14)]
    assert_allclose(errors, np.linalg.norm(slopes, axis=0), rtol=1e-3)


def test_residuals_are_linear_in_the_regressors_away_from_the_root():
    products = model(diary(15, 8))._stage.products
    equation, (panel,) = products.equation, products.panels.parts
    params = np.random.default_rng(0).normal(size=len(products.initial))
    expected = np.append(-params, 1) @ equation.regressors(panel)
    assert_allclose(equation.residuals(panel, params), expected, atol=1e-10)


def test_levels_far_beyond_the_noise_cost_no_accuracy():
    data = diary(40)
    far = data.assign(y=data["y"] + 1e4 * data["id"])
    near, far = (model(each, propensity="x").fit(0).blip_params for each in (data, far))
    assert_allclose(far, near, atol=1e-4)


def test_the_callers_own_lags_stand_and_cost_no_further_visit():
    data = diary(40)
    before = data.groupby("id")[["y", "a"]].shift().add_suffix("_before")
    results = adaptive(data.join(before), "y ~ a * x + y_before + a_before | id")
    assert results.nobs == adaptive(data, BAR).nobs == 40 * 11
    assert not [name for name in results.params.index if name.startswith("last(")]
    assert average(results)["effect"] == pytest.approx(average(adaptive(data))["effect"], abs=0.05)
