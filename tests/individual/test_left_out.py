"""What ``get_effect`` adds for the candidates that were dropped."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from penalizedg import SNMMPenalizedGResults, fit_imputed
from penalizedg._questions.individual.left_out import LeftOut

from .common import cohort, written

FAINT = np.array([0.45, *[0.11, -0.11] * 6])


def added(results, data=None, **options):
    """The variance of a row's effect, less that from the coefficients."""
    profile = {name: [0.0] for name in results.selected_modifiers}
    total = results.get_effect(profile if data is None else data, **options)["std_err"].item() ** 2
    return total - results.bse["a"] ** 2


def covered(results, data):
    table = results.get_effect()
    return data["effect"].between(table["lower"], table["upper"]).mean()


@pytest.fixture(scope="module")
def faint():
    data = cohort(FAINT)
    return data, written(data).fit_adaptive(flexible=False)


def test_faint_modifiers_widen_the_intervals_but_leave_the_estimates(faint):
    data, results = faint
    expected = results.predict(data.assign(a=1)) - results.predict(data.assign(a=0))
    assert_allclose(results.get_effect()["effect"], expected)
    assert 0.5 < added(results) / np.var(data["effect"] - expected) < 2
    assert covered(results, data) > 0.85


def test_a_row_needs_only_the_selected_modifiers_and_no_rows(faint):
    data, results = faint
    expected, new = results.get_effect(), data[results.selected_modifiers]
    pd.testing.assert_frame_equal(results.get_effect(new), expected)
    fresh = written(data).fit_adaptive(flexible=False)
    assert fresh._fitted.answers.left_out is None
    fresh.save(file := io.BytesIO(), remove_data=True)
    loaded = SNMMPenalizedGResults.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(loaded.get_effect(new), expected)


def test_it_averages_out_over_rows(faint):
    _, results = faint
    rows = pd.DataFrame(0.0, range(10), results.selected_modifiers)
    assert added(results, rows, average="all") == pytest.approx(added(results) / 10)
    assert results.get_effect(average="all")["std_err"].item() ** 2 < added(results) / 4


def test_the_parts_are_mean_squares_over_the_weighted_rows():
    """Two arms, with dropped candidates that the selected one partly predicts."""
    data, rng = cohort(FAINT[:6]), np.random.default_rng(1)
    data["a"] *= rng.integers(1, 3, len(data))
    data["w"] = rng.uniform(0.5, 2, 200)[data["id"]]
    data["x1"] += data["x0"] + 3
    data["a"] = data["a"].map({0: "none", 1: "one", 2: "two"})
    results = written(data, weights="w").fit_adaptive(flexible=False)
    assert results.selected_modifiers == ["x0"]
    slopes, found = results._analysis.centred_slopes.slopes, results._analysis.left_out()
    posterior, roots = slopes.posterior(), np.sqrt(data[["w"]].to_numpy() / data["w"].sum())
    values = roots * np.column_stack([data[c.name] / c.unit for c in slopes.columns])
    given = roots * np.column_stack([np.ones(len(data)), data["x0"]])
    rest = values - given @ np.linalg.lstsq(given, values, rcond=None)[0]
    for step in np.array([[1.0, 0], [0, 1], [-1, 1]]):
        rows = rest * step[slopes.treatments]
        assert step @ found.shown @ step == pytest.approx(np.sum((rows @ posterior.mean) ** 2))
        unsure = np.trace(rows @ posterior.covariance @ rows.T)
        assert step @ found.unsure @ step == pytest.approx(unsure)
    test = results.t_test([f"a[T.two] + {x} * a[T.two]:x0" for x in data["x0"].round(6)])
    sampling = np.average(test.sd**2, weights=data["w"]) / results._fitted.design.outcome.unit**2
    assert found.sampling[1, 1] == pytest.approx(sampling, rel=1e-5)


@pytest.mark.parametrize(
    ("shown", "unsure", "expected"),
    [
        (0, 0, 0),
        (0.07, 0.93, 0),
        (0.105, 0.895, 2.8),
        (0.14, 0.86, 5.6),
        (0.29, 0, 0),
        (0.4, 0, 0.8),
    ],
)
def test_it_counts_only_once_the_data_show_some_of_it(shown, unsure, expected):
    left_out = LeftOut(np.array([[shown]]), np.array([[unsure]]), np.array([[0.2]]))
    assert left_out.variance(np.array([2.0])) == pytest.approx(expected)


def test_nothing_is_added_if_nothing_was_dropped_or_after_the_published_fit():
    whole = written(cohort([0.8, -0.8])).fit_adaptive(flexible=False)
    for results in (whole, written(cohort([0.8, 0.1, 0.1, 0])).fit(0.2)):
        assert added(results) == pytest.approx(0, abs=1e-12)


def test_it_follows_the_units(faint):
    data, results = faint
    other = written(data.assign(y=10 * data["y"], x3=5 + data["x3"] / 7))
    assert added(other.fit_adaptive(flexible=False)) == pytest.approx(100 * added(results))


def test_imputed_rows_get_the_same_as_new_ones(faint):
    data, rng = faint[0], np.random.default_rng(2)
    frames = [data.assign(x12=data["x12"] + rng.normal(0, 0.2, len(data))) for _ in range(3)]
    formula = f"y ~ a * ({' + '.join(data.filter(like='x'))})"
    results = fit_imputed(formula, "id", frames, time="visit", treatment="a", flexible=False)
    assert added(results) == pytest.approx(added(faint[1]), rel=0.4)
    pd.testing.assert_frame_equal(results.get_effect(), results.get_effect(data))


@pytest.mark.simulations
def test_rows_are_covered_under_faint_modifiers():
    samples = (cohort(FAINT, seed) for seed in range(100))
    assert np.mean([covered(written(data).fit_adaptive(), data) for data in samples]) > 0.85


@pytest.mark.simulations
@pytest.mark.parametrize("first", [0, 0.8])
def test_most_samples_pay_little_if_no_modifier_was_left_out(first):
    fits = (written(cohort([first, *[0] * 12], seed)).fit_adaptive() for seed in range(100))
    ratios = [np.sqrt(1 + added(each) / each.bse["a"] ** 2) for each in fits]
    assert np.median(ratios) < 1.1
