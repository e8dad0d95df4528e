"""Individual effects, against the truth and against the estimates that they must agree with."""

import io

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats

from penalizedg import SNMMPenalizedGResults, fit_imputed, simulation
from penalizedg._questions.individual.quarters import _groups, held_out_quarters

from ..helpers import model
from .common import cohort, written

DATA = cohort([0, 0.6, 0]).eval("f = id % 3")
DATA["y"] += DATA["a"] * (DATA["f"] == 1)
DATA["effect"] += DATA["f"] == 1
RESULTS = written(DATA, "C(f)").fit_adaptive()
FORMULA = "y ~ a * (l1 + l2 + l3)"


def error(table, data):
    return np.sqrt(np.mean((table["effect"] - data["effect"]) ** 2))


def test_faint_modifiers_are_predicted_better_than_by_selection_and_covered():
    found = []
    for seed in range(6):
        data = cohort(0.09 * np.resize([1, -1], 12), seed, 300)
        results = written(data).fit_adaptive(flexible=False)
        table = results.individual_effects()
        covered = data["effect"].between(table["lower"], table["upper"]).mean()
        found.append([error(table, data) / error(results.get_effect(), data), covered])
    ratio, covered = np.mean(found, axis=0)
    assert ratio < 0.85 and covered > 0.85


def test_the_table_is_centred_on_the_average_and_consistent():
    table, average = RESULTS.individual_effects(alpha=0.1), RESULTS._analysis.average
    assert list(table) == ["effect", "std_err", "lower", "upper", "prob_positive"]
    assert table["effect"].mean() == pytest.approx(average.values[0])
    law = stats.t(average.df[0], table["effect"], table["std_err"])
    assert_allclose(table[["lower", "upper"]].T, law.interval(0.9))
    assert_allclose(table["prob_positive"], law.sf(0))
    assert error(table, DATA) < 0.25
    probabilities = RESULTS.inclusion_probabilities()
    assert probabilities[["x1", "C(f)"]].min() > 0.99 > 0.9 > probabilities[["x0", "x2"]].max()


def test_an_error_is_that_of_the_average_and_of_the_slope():
    data = cohort([1.5], n_subjects=600)
    results = written(data.assign(y=10 * data["y"])).fit_adaptive(flexible=False)
    table = results.individual_effects({"x0": data["x0"].mean() + np.array([0, 3])})
    centre, far = table["std_err"]
    assert centre == pytest.approx(results.average_effect()["std_err"].item())
    assert np.sqrt(far**2 - centre**2) / 3 == pytest.approx(results.bse["a:x0"], rel=0.03)
    assert np.ptp(table["effect"]) / 3 == pytest.approx(results.params["a:x0"], rel=0.01)


def test_new_rows_and_a_file_without_rows_give_the_same_numbers():
    expected = RESULTS.individual_effects()
    assert_frame_equal(RESULTS.individual_effects(DATA[::-1]), expected[::-1])
    written(DATA, "C(f)").fit_adaptive().save(file := io.BytesIO(), remove_data=True)
    loaded = SNMMPenalizedGResults.load(io.BytesIO(file.getvalue()))
    assert_frame_equal(loaded.individual_effects(DATA), expected)
    assert_series_equal(loaded.inclusion_probabilities(), RESULTS.inclusion_probabilities())
    moved = (loaded.individual_effects(DATA, rng=1) - expected)["effect"] / expected["std_err"]
    assert 0 < moved.abs().max() < 0.2
    gap = loaded.individual_effects(DATA[:2].assign(x2=[np.nan, 0]))
    assert gap.isna().all(axis=1).tolist() == [True, False]
    for ask in (loaded.individual_effects, loaded.plot_individual_effects):
        with pytest.raises(ValueError, match="removed"):
            ask()
    with pytest.raises(ValueError, match="level"):
        loaded.individual_effects(DATA.assign(f=7))
    with pytest.raises(ValueError, match="x2"):
        loaded.individual_effects(DATA.drop(columns="x2"))


# With a product, an origin changes which subjects a linear term rests on, and so its tails.
@pytest.mark.parametrize(("others", "tolerance"), [((), 1e-7), (("x1:x2",), 0.02)])
def test_units_signs_origins_and_reference_levels_change_nothing(others, tolerance):
    other = DATA.assign(x1=50 - 7 * DATA["x1"], f=2 - DATA["f"], id=-DATA["id"])[::-1]
    first, second = (
        written(data, "C(f)", *others).fit_adaptive(flexible=False) for data in (DATA, other)
    )
    assert_allclose(first.individual_effects(), second.individual_effects()[::-1], atol=tolerance)
    assert_allclose(
        first.inclusion_probabilities(), second.inclusion_probabilities(), atol=tolerance
    )


@pytest.mark.parametrize(
    ("shape", "term"), [("0.6 * x1 ** 2", "curve(x1)"), ("0.7 * x1 * x2", "x1:x2")]
)
def test_curves_and_products_take_part(shape, term):
    data = cohort([0, 0, 0], n_subjects=400)
    data["effect"] += data.eval(shape)
    results = written(data.assign(y=data["y"] + data["a"] * data.eval(shape))).fit_adaptive()
    table, probabilities = results.individual_effects(), results.inclusion_probabilities()
    assert error(table, data) < 0.2 and probabilities["x1"] > 0.99 > 0.6 > probabilities["x0"]
    assert_frame_equal(results.individual_effects(data), table)
    slopes = results._analysis.centred_slopes.slopes
    assert slopes.prior.on_offer[slopes.terms.names.index(term)] == 3 * 4


@pytest.mark.parametrize("kind", ["dose", "arms"])
@pytest.mark.parametrize("method", ["fit", "fit_adaptive"])
def test_doses_and_arms_follow_the_selected_model_when_that_is_clear(kind, method):
    data = getattr(simulation, kind)(400, modification=3, rng=0).data.assign(
        w=lambda d: 1 + d["l1"]
    )
    results = getattr(model(data, FORMULA, treatment="a", weights="w"), method)()
    table, selected = results.individual_effects(), results.get_effect()
    assert table.index.equals(selected.index)
    assert np.sqrt(np.mean(((table - selected)["effect"] / table["std_err"]) ** 2)) < 1
    means = np.average(table["effect"].to_numpy().reshape(-1, len(data)), 1, data["w"])
    assert_allclose(means, results.average_effect()["effect"])


def test_ratios_add_up_to_the_ratio_of_the_mean_outcomes():
    data = simulation.count(400, modification=2, rng=0).data
    results = model(data, FORMULA, link="log", exposure="months").fit(0)
    table, untreated = results.individual_effects(), results.predict(data.assign(a=0))
    average = results.average_effect()["effect"].item()
    assert np.average(table["effect"], weights=untreated) == pytest.approx(average)
    assert_allclose(table["effect"], results.get_effect()["effect"], rtol=0.25)
    assert ((table["prob_positive"] > 0.975) == (table["lower"] > 1)).all()


def test_a_doses_ratios_add_up_at_the_doses_received():
    data = simulation.dose(400, rng=0).data
    means = np.exp(0.5 + data["a"] * (0.1 + 0.3 * data["l1"]))
    data["y"] = np.random.default_rng(0).poisson(means)
    results = model(data, FORMULA, link="log", treatment="a").fit(0)
    mean = np.average(results.individual_effects()["effect"], weights=results.predict(data))
    assert mean == pytest.approx(results.average_effect()["effect"].item(), rel=1e-4)


def test_without_candidates_everyone_has_the_average_and_a_kept_one_is_certain():
    results = model(DATA, "y ~ a + x0").fit_adaptive()
    columns = ["effect", "std_err", "lower", "upper"]
    average = results.average_effect()[columns].to_numpy()
    assert_allclose(results.individual_effects(DATA)[columns], average.repeat(len(DATA), 0))
    assert results.inclusion_probabilities().empty
    assert written(DATA).fit_adaptive(unpenalized="x2").inclusion_probabilities()["x2"] == 1


def test_a_row_with_an_imputed_modifier_is_less_certain():
    is_gap = np.random.default_rng(0).random(len(DATA)) < 0.2
    gappy = DATA.assign(x1=DATA["x1"].mask(is_gap))
    results = fit_imputed("y ~ a * (x0 + x1 + C(f))", "id", gappy, time="visit", n_imputations=5)
    table = results.individual_effects()
    assert table["std_err"][is_gap].mean() > 2 * table["std_err"][~is_gap].mean()
    assert_frame_equal(results.individual_effects(gappy)[~is_gap], table[~is_gap])
    assert table["effect"].mean() == pytest.approx(results.average_effect()["effect"].item())
    assert results.modification_test().pvalue < 0.001


def test_dask_gives_the_numbers_of_pandas():
    lazy = model(dd.from_pandas(DATA, 2), "y ~ a * (x0 + x2)").fit_adaptive(flexible=False)
    held = model(DATA, "y ~ a * (x0 + x2)").fit_adaptive(flexible=False)
    assert_allclose(lazy.individual_effects().compute().sort_index(), held.individual_effects())
    assert lazy.modification_test().pvalue == pytest.approx(held.modification_test().pvalue)
    with pytest.raises(ValueError, match="Dask"):
        lazy.plot_individual_effects()


def test_the_plots_quarters_rise_with_the_true_effects():
    ax = RESULTS.plot_individual_effects(labels={"y": "Pain"}).axes[0]
    (line,), (marks,) = [k for k in ax.lines if k.get_label() == "rows' effects"], ax.containers
    effects = RESULTS.individual_effects()["effect"]
    assert_allclose(line.get_ydata(), effects.quantile(line.get_xdata()), atol=0.05)
    (found,) = held_out_quarters(RESULTS._analysis, 0)
    truth = DATA["effect"].groupby(pd.qcut(DATA["effect"], 4, labels=False)).mean()
    assert (np.abs(found.values - truth) < 3 * found.errors).all() and np.ptp(found.values) > 1
    assert_allclose(
        np.array(marks.lines[0].get_data(), float), [np.arange(1, 8, 2) / 8, found.values]
    )
    assert "Pain" in ax.get_ylabel()
    plt.close("all")


def test_quarters_are_of_the_weight_within_each_fold():
    folds, weights = np.repeat([-1, 2, 3], 6), np.tile([1, 1, 1, 1, 2, 2], 3)
    effects = np.r_[np.zeros(6), 1:7, 60:0:-10]
    groups = _groups(folds, effects, weights, np.random.default_rng(0))
    assert groups.reshape(3, 6).tolist() == [[-1] * 6, [0, 0, 1, 1, 2, 3], [3, 3, 2, 2, 1, 0]]
