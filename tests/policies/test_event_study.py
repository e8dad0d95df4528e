"""The event study, against least squares with dummies, a literal GLS, and true effects."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.validation.policies import by_imputation, from_last_period, laws, model
from penalizedg import EventStudy, SNMMPenalizedGResults, fit_imputed, summary_table
from penalizedg._questions.policies import bands, tuning

DATA = laws(n_subjects=120, n_periods=9, rng=0).data


def study(data, formula="y ~ a", by=None, **options):
    return model(data, formula, **options).fit_adaptive().event_study(by=by)


@pytest.fixture
def memory(monkeypatch):
    return lambda value: monkeypatch.setattr(tuning, "MEMORIES", np.array([value]))


def assert_near(table, truth, widest):
    assert np.all(np.abs(table.effect - truth) < 3 * table.std_err)
    assert np.all(table.std_err < widest)


def test_the_longest_memory_is_the_regression_on_dummies(memory):
    memory(1.0)
    gappy = DATA[(np.random.default_rng(100).random(len(DATA)) < 0.8) | (DATA.visit == 0)]
    for data in (DATA, gappy):
        assert_allclose(study(data).overall.effect, by_imputation(data))


def test_no_memory_is_the_change_from_the_last_period(memory):
    memory(0.0)
    data = DATA[DATA.start.isin([5, 99])]
    found, y = study(data), data.pivot(index="id", columns="visit", values="y")
    assert_allclose(found.overall.effect, from_last_period(data))
    changes, starts = y.sub(y[4], axis=0), data.groupby("id").start.first() == 5
    assert_allclose(
        found.effects.effect, changes[starts].mean() - changes[~starts].mean(), atol=1e-9
    )
    welch = np.sqrt(changes[starts].sem() ** 2 + changes[~starts].sem() ** 2)
    assert_allclose(found.effects.std_err, welch, rtol=0.03, atol=1e-9)
    assert found.effects.loc[-1, ["lower", "uniform_upper", "pvalue"]].tolist() == [0, 0, 1]


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([0.2, 0.5, 0.8]))
def test_any_memory_gives_the_best_linear_forecast(seed, value):
    rng, data = np.random.default_rng([seed, 1]), laws(n_subjects=48, n_periods=9, rng=seed).data
    data = data.assign(b=rng.normal(size=48)[data.id], w=1 + data.id % 3)
    data = data[(rng.random(len(data)) < 0.9) | (data.visit == 0)]
    same, t = data.id.to_numpy()[:, None] == data.id.to_numpy(), data.visit.to_numpy()
    errors = same * (1e7 + (1 - value) ** 2 * np.minimum.outer(t, t)) + value * np.eye(len(t))
    errors /= data.w.to_numpy()[:, None]
    x, y, un = (
        np.column_stack([np.eye(9)[t, 1:], data.b * t]),
        data.y.to_numpy(),
        data.a.values == 0,
    )
    inverse = np.linalg.inv(errors[np.ix_(un, un)])
    residuals = y - x @ np.linalg.solve(x[un].T @ inverse @ x[un], x[un].T @ inverse @ y[un])
    effects = residuals[~un] - errors[np.ix_(~un, un)] @ inverse @ residuals[un]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "MEMORIES", np.array([value]))
        found = model(data, "y ~ a + b", weights="w").fit().event_study().overall
    assert_allclose(found.effect, np.average(effects, weights=data.w[~un]), rtol=1e-4)


@pytest.mark.parametrize(("walk", "noise", "expected"), [(0, 1, 1), (0.5, 0.7, 0.5), (1, 0, 0)])
def test_the_memory_is_that_of_the_errors(walk, noise, expected):
    found = study(laws(n_subjects=2000, walk=walk, noise=noise, rng=1).data)
    assert found._found.memory == pytest.approx(expected)


def _with_mediator(data, rng, size=1.0):
    """x follows its last value and brings the start, and treatment raises its later values."""
    count, x, a, frames = data.id.nunique(), 0.0, 0, []
    for visit, rows in data.groupby("visit"):
        x = 0.6 * x + size * a + rng.normal(size=count)
        a = np.maximum(a, (visit > 1) * (rng.logistic(size=count) < x - 2.5))
        frames.append(rows.assign(x=x, a=a, y=rows.y - rows.effect + a + 0.8 * x))
    return pd.concat(frames)


@pytest.mark.parametrize("kind", ["plain", "mediator"])
def test_the_covariance_is_the_jackknifes(memory, kind):
    memory(0.5)
    rng, data = np.random.default_rng(100), laws((2, 3, 99), 900, 6, rng=0).data
    data = _with_mediator(data, rng, 2.0) if kind == "mediator" else data.assign(x=data.id % 5)
    data["site"] = data.id // 20

    def estimate(rows):
        found = model(rows, "y ~ a + x", cluster="site").fit().event_study()
        assert ("forecasts" in str(found.summary())) == (kind == "mediator")
        return found, [*found.effects.effect, *found.overall.effect, found.pretrend.drift]

    found, others = estimate(data)[0], [estimate(data[data.site != k])[1] for k in range(45)]
    jackknife = np.cov(np.transpose(others), ddof=0) * 44
    errors = [*found.effects.std_err, *found.overall.std_err, found.pretrend.drift_std_err]
    assert_allclose(errors, np.sqrt(np.diag(jackknife)), rtol=0.06)
    assert_allclose(found.cov, jackknife[:-2, :-2], atol=0.08 * jackknife.max())


@pytest.mark.parametrize("size", [0.0, 1.0])
def test_the_effect_includes_what_goes_through_a_covariate(size):
    data = _with_mediator(
        laws(n_subjects=3000, n_periods=8, rng=2).data, np.random.default_rng(102), size
    )
    found = study(data, "y ~ a * x")
    assert_near(found.effects.loc[0:3], 1 + 0.8 * size * (1 - 0.6 ** np.arange(4)) / 0.4, 0.12)
    assert ("held as they were" in str(found.summary())) == (size == 0)


def test_covariates_that_set_the_trend_or_drift_by_themselves_are_adjusted_for():
    rng, data = np.random.default_rng(103), laws(n_subjects=2000, rng=3).data
    ever, truth = data.start < 99, data.query("a == 1").effect.mean()
    data["b"] = rng.normal(size=2000)[data.id] + ever
    data["x"] = rng.normal(size=len(data)) + 0.2 * data.visit * ever
    data["y"] += 0.3 * data.b * data.visit + data.x
    assert_near(study(data, "y ~ a * (x + b)").overall, truth, 0.1)
    assert study(data).overall.effect.item() > truth + 1


def test_a_bend_that_the_fit_learned_is_adjusted_for():
    data = laws(n_subjects=2000, rng=9).data
    data["b"] = np.random.default_rng(109).normal(size=2000)[data.id] * (
        1 + 0.5 * (data.start < 99)
    )
    data["y"] += 0.3 * data.b.abs() * data.visit
    truth = data.query("a == 1").effect.mean()
    assert_near(study(data, "y ~ a + b").overall, truth, 0.1)
    assert model(data, "y ~ a + b").fit().event_study().overall.lower.item() > truth + 0.2


def test_cohorts_and_subgroups_have_their_own_effects_and_trends():
    data = laws(n_subjects=2000, rng=4).data.assign(year=lambda d: 2000 + d.visit)
    data["sex"] = np.where(
        np.random.default_rng(104).random(2000)[data.id] < 0.3 + 0.4 * (data.start < 99), "f", "m"
    )
    results, treated = model(data, time="year").fit_adaptive(), data.query("a == 1")
    found = results.event_study(2, 3, by="cohort")
    assert found.overall.index.tolist() == [2003, 2005, 2007]
    assert found.effects.loc[2005].index.tolist() == [-2, -1, 0, 1, 2, 3]
    assert_near(found.overall, treated.groupby("start").effect.mean().to_numpy(), 0.1)
    assert_near(found.effects.xs(3, level="since"), 0.5 + 0.12 * np.array([3, 5, 7]), 0.1)
    assert_allclose(results.event_study(by="start").overall.effect, found.overall.effect)
    data["y"] += (data.sex == "f") * (0.3 * data.visit + data.a)
    truths = treated.groupby("sex").effect.mean() + np.array([1, 0])
    assert_near(study(data, by="sex").overall, truths, 0.15)


def test_a_dose_has_its_effect_per_unit_and_each_arm_its_own():
    data = laws(n_subjects=1500, rng=5).data
    truth, size = data.query("a == 1").effect.mean(), 1 + data.id % 3 + 0.01 * (data.id % 7)
    data["y"] += (size - 1) * data.effect
    doses = model(data.assign(a=10 * data.a * size)).fit_adaptive()
    assert_near(doses.event_study().overall, truth / 10, 0.004)
    with pytest.raises(ValueError, match="event_study"):
        doses.sustained_effects(2)
    arms = study(data.assign(a=np.array(["a", "b", "c", "d"])[data.a * size.astype(int)]))
    assert arms.overall.index.tolist() == ["b", "c", "d"]
    assert_near(arms.overall, truth * np.array([1.03, 2.03, 3.03]), 0.12)


def test_it_ends_when_nobody_is_left_untreated():
    found = study(laws((3, 5, 7), 900, rng=6).data)
    assert found.effects.index.tolist() == list(range(-5, 4))
    assert found.overall.n_treated.item() == 300 * (4 + 2)
    assert_near(found.overall, 0.5 + 0.04 * (3 * 6 + 5 * 1) / 6, 0.1)
    assert "nobody like them was left untreated" in " ".join(str(found.summary()).split())


def test_a_start_in_a_gap_counts_overall_and_in_no_period():
    found = study(DATA[(DATA.id % 8 != 0) | (DATA.visit != 2)])
    assert found.effects.n_subjects[0] == 90 - 15 and found.overall.n_subjects.item() == 90


def test_the_pretrend_finds_a_drift_and_a_single_period():
    steady = study(laws((8, 99), 400, drift=0.1, rng=7).data).pretrend
    assert steady.pvalue < 0.01 and abs(steady.drift - 0.1) < 3 * steady.drift_std_err
    data = laws((7, 99), 400, rng=7).data
    assert study(data).pretrend.pvalue > 0.05
    bumped = study(data.assign(y=data.y + 0.8 * (data.start - data.visit == 4))).pretrend
    assert bumped.pvalue < 0.01 and abs(bumped.drift) < 2 * bumped.drift_std_err


def test_a_band_is_sidaks_for_independent_values_and_no_wider_for_equal_ones():
    assert bands.uniform_alpha(np.diag([1.0, 4, 9, 0]), 0.05) == pytest.approx(
        1 - 0.95 ** (1 / 3), rel=0.08
    )
    assert bands.uniform_alpha(np.ones((3, 3)), 0.05) == pytest.approx(0.05, rel=0.08)
    statistic, pvalue = bands.largest_test(np.array([1.0, -4]), np.diag([1.0, 4]), np.full(2, 1e6))
    assert statistic == -2 and pvalue == pytest.approx(
        1 - (1 - 2 * stats.norm.sf(2)) ** 2, rel=0.08
    )


def test_dask_an_offset_a_transform_and_a_file_change_nothing(tmp_path):
    data = DATA.assign(x=np.cos(DATA.index), b=DATA.id % 2).drop(index=range(7, 900, 31))
    results = model(data, "y ~ a * x + b").fit_adaptive()
    expected, by_b = results.event_study(), results.event_study(by="b").effects
    results.save(tmp_path / "whole")
    for other in (
        model(dd.from_pandas(data, npartitions=3), "y ~ a * x + b").fit_adaptive(),
        model(data.assign(y=np.exp(data.y)), "np.log(y) ~ a * x + b").fit_adaptive(),
        model(
            data.assign(y=data.y + data.x**3, o=data.x**3), "y ~ a * x + b", offset="o"
        ).fit_adaptive(),
        SNMMPenalizedGResults.load(tmp_path / "whole"),
    ):
        assert_allclose(other.event_study(by="b").effects, by_b, rtol=1e-6, atol=1e-9)
    results.remove_data()
    expected.save(tmp_path / "study")
    for kept in (
        pickle.loads(pickle.dumps(results)).event_study(),
        EventStudy.load(tmp_path / "study"),
    ):
        assert str(kept.summary()) == str(expected.summary())
    assert results.average_effect().index.tolist() == ["treated"]


def test_imputations_are_pooled():
    rng = np.random.default_rng(108)
    frames = [DATA.assign(x=np.cos(DATA.index) + rng.normal(0, 0.5, len(DATA))) for _ in range(3)]
    frames = [each.assign(y=DATA.y + np.cos(DATA.index)) for each in frames]
    options = {"time": "visit", "treatment": "a", "assume": "parallel_trends"}
    found = fit_imputed("y ~ a + x", "id", frames, **options).event_study().overall
    each = pd.concat([study(frame, "y ~ a + x").overall for frame in frames])
    assert_allclose(found.effect, each.effect.mean(), rtol=0.01)
    assert_allclose(
        found.std_err**2, np.mean(each.std_err**2) + 4 / 3 * each.effect.var(), rtol=0.05
    )


def test_the_summary_the_report_and_a_table_lead_with_the_overall_effect():
    data = DATA.assign(b=DATA.id // 4 % 2).eval("y = y + 3 * a * b")
    results = model(data, "y ~ a * b").fit_adaptive()
    effect = results.event_study().overall.effect.item()
    for text in (str(results.summary()), str(summary_table([results], digits=4))):
        assert text.index("Overall") < text.index(f"{effect:.4f}") < text.index("at the start")
    page = results.report().as_html()
    assert f"changed y by {effect:.2f}" in page and "Borusyak" in page and "b = 1" in page
    assert len(results.event_study(by="cohort").plot().axes[0].containers) == 3


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: model(DATA, assume="no_confounding").fit().event_study(), "parallel_trends"),
        (lambda: study(DATA.assign(a=np.arange(len(DATA)) ** 2 % 101 % 2)), "never stops"),
        (lambda: model(DATA).fit().event_study(-1), "before"),
    ],
)
def test_refusals_name_the_cause(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()
