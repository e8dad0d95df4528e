"""Few treated units, whose noise is taken from the untreated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.validation.policies import laws, model
from penalizedg._questions.policies import tuning
from penalizedg._stage.borrowing import lacking


def _one_of_many(seed=0, treated=1, **options):
    data = laws((6,), 60, 10, n_treated=treated, rng=seed, **options).data
    return data.assign(y=data.y - data.effect)


def test_one_treated_unit_has_the_error_of_a_new_observation(monkeypatch):
    monkeypatch.setattr(tuning, "MEMORIES", np.array([0.0]))
    results = model(data := _one_of_many()).fit_adaptive()
    y = data.pivot(index="id", columns="visit", values="y").iloc[1:]
    changes, factor = y.sub(y[5], axis=0), np.sqrt(1 + 1 / 59)
    found, errors = results.event_study(), factor * changes.std()
    assert_allclose(found.effects.std_err.loc[0:], errors.loc[6:], rtol=0.01)
    assert np.all(found.effects.std_err.loc[:-2].to_numpy() > 0.97 * errors.loc[:4])
    assert_allclose(
        found.overall.std_err, factor * changes.loc[:, 6:].mean(axis=1).std(), rtol=0.01
    )
    assert_allclose([results.bse["a"], *results.average_effect().std_err], errors[6], rtol=0.03)
    assert_allclose(results.sustained_effects(3).std_err, errors.loc[6:8], rtol=0.03)
    assert_allclose(model(data).fit(cov_type="robust").bse["a"], errors[6], rtol=0.03)


def test_a_few_keep_their_own_noise_if_it_is_the_larger():
    data = _one_of_many(treated=4)
    data["y"] += 20 * data.a * (data.id % 2)
    results = model(data).fit_adaptive()
    assert results.event_study().overall.std_err.item() == pytest.approx(20 / 12**0.5, rel=0.1)
    assert results.average_effect().std_err.item() > 5


def test_their_own_variance_is_raised_to_the_borrowed_one_and_no_further():
    own, borrowed = np.array([1.0, 9, 0, 0]), np.array([4.0, 4, 2, 0])
    assert_allclose(own + borrowed * lacking(own, borrowed), [4, 9, 2, 0])


def test_one_treated_cluster_borrows_from_the_other_clusters():
    states = _one_of_many(1)
    counties = states.loc[states.index.repeat(5)].assign(state=lambda d: d.id)
    counties["id"] = 5 * counties.id + np.tile(range(5), len(states))
    whole, parts = model(states).fit_adaptive(), model(counties, cluster="state").fit_adaptive()
    for ask in (lambda r: r.event_study().overall, lambda r: r.average_effect()):
        assert_allclose(
            ask(parts)[["effect", "std_err"]], ask(whole)[["effect", "std_err"]], rtol=0.03
        )


def test_a_covariate_that_singles_out_the_treated_unit_does_not_stop_the_fit():
    data = _one_of_many().assign(x=lambda d: np.cos(d.index) + 3 * (d.id == 0))
    found = model(data.eval("y = y + x"), "y ~ a * x").fit_adaptive().event_study().overall
    plain = model(data).fit_adaptive().event_study().overall
    assert abs(found.effect.item() - plain.effect.item()) < plain.std_err.item() / 2


def test_it_serves_an_arm_that_is_kept_too():
    data = _one_of_many(2, treated=0).assign(a=lambda d: 1 * (d.id == 0))
    results = model(data, assume="no_confounding").fit(cov_type="bias_reduced")
    means = data.query("a == 0").groupby("id").y.mean()
    assert_allclose(results.bse["a"], means.std() * np.sqrt(1 + 1 / 59), rtol=0.03)


@pytest.mark.simulations
@pytest.mark.parametrize("treated", [1, 3])
def test_a_law_that_does_nothing_is_seldom_significant(treated):
    pvalues = []
    for seed in range(60):
        results = model(_one_of_many(seed, treated)).fit_adaptive()
        found = results.event_study()
        tables = (found.overall, results.average_effect())
        tests = (found.pretrend, results.placebo_test())
        pvalues.append([*(each.pvalue.item() for each in tables), *(t.pvalue for t in tests)])
    assert np.all(np.sum(np.array(pvalues) < 0.05, axis=0) <= 8)  # 3 are expected
