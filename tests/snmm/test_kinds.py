"""The log link, doses and arms."""

import pickle

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit, softmax
from sklearn.linear_model import LinearRegression, LogisticRegression

from penalizedg import (
    ExtrapolationWarning,
    FewEventsWarning,
    InputWarning,
    SNMMPenalizedG,
    simulation,
)

from .. import stacked
from ..helpers import STRUCTURES, model

FORMULA, NAMES = "y ~ a * (l1 + l2) + l3", ["l1", "l2", "l3"]
SAMPLES = {
    "count": simulation.count(250, modification=1.5, rng=0),
    "dose": simulation.dose(200, modification=2, rng=0),
    "arms": simulation.arms(200, modification=2, rng=0),
}
COUNT, DOSE, ARMS = (sample.data for sample in SAMPLES.values())
LOG = {"link": "log", "exposure": "months"}


def test_log_link_and_its_average_match_a_literal_solver():
    data = COUNT.assign(w=1 + COUNT["l3"] / 2)
    F, a, y, w = stacked.with_ones(data, NAMES), *data[["a", "y", "w"]].to_numpy().T
    H, time = F[:, :3], data["months"].to_numpy()

    def rows(theta):
        chance, effect = expit(F @ theta[:4]), H @ theta[8:11]
        untreated = y * np.exp(-a * effect)
        residual = untreated - time * np.exp(F @ theta[4:8])
        ratio = untreated * (np.exp(effect) - np.exp(theta[11]))
        parts = [F.T * (a - chance), F.T * residual, H.T * (a - chance) * residual, ratio]
        return (np.vstack(parts) * w).T

    theta, covariance = stacked.solve(rows, np.zeros(12), data["id"])
    results = model(data, FORMULA, weights="w", **LOG).fit(0)
    assert_allclose(results.params, theta[4:11], atol=1e-8)
    assert_allclose(results.cov_params(), covariance[4:11, 4:11], rtol=1e-5)
    average = results.average_effect().iloc[0]
    expected = [np.exp(theta[11]), np.sqrt(covariance[11, 11])]
    assert_allclose(average[["effect", "std_err"]], expected, rtol=1e-6)
    fitted = time * np.exp(F @ theta[4:8] + a * (H @ theta[8:11]))
    for found in (results.fittedvalues, results.predict(data), y - results.resid):
        assert_allclose(found, fitted, rtol=1e-7)
    assert_allclose(results.model.predict(results.params), fitted, rtol=1e-7)
    assert_allclose(results.predict(data, exposure=1), fitted / time, rtol=1e-7)
    assert_allclose(results.get_effect()["effect"], np.exp(H @ theta[8:11]), rtol=1e-7)


def test_log_link_solves_its_equation_under_a_working_correlation():
    first = model(COUNT, FORMULA, **LOG).fit(0).params.to_numpy()
    results = model(COUNT, FORMULA, cov_struct="exchangeable", **LOG).fit(0, tol=1e-10)
    F, a, y = stacked.with_ones(COUNT, NAMES), *COUNT[["a", "y"]].to_numpy().T
    theta, rho, time = results.params.to_numpy(), results.cov_struct.dep_params, COUNT["months"]
    residual = y * np.exp(-a * (F[:, :3] @ theta[4:])) - time * np.exp(F @ theta[:4])
    spread = np.sqrt(time * np.exp(F @ first[:4])).to_numpy()
    inverse = np.linalg.inv(rho + (1 - rho) * np.eye(6))
    weighted = ((residual / spread).to_numpy().reshape(-1, 6) @ inverse).ravel() * spread
    D = np.vstack([F.T, F.T[:3] * (a - results.propensity_scores.to_numpy())])
    assert rho > 0.2
    assert_allclose(D @ weighted, 0, atol=1e-5)


@pytest.mark.parametrize("kind", ["dose", "curve", "arms"])
def test_doses_and_arms_match_two_stage_least_squares(kind):
    data = ARMS if kind == "arms" else DOSE
    F, y = stacked.with_ones(data, NAMES), data["y"].to_numpy()
    if kind == "arms":
        A, names = pd.get_dummies(data["a"]).to_numpy(float)[:, 1:], ["a[T.brief]", "a[T.full]"]
    else:
        names = ["a", "I(a ** 2)"][: 1 + (kind == "curve")]
        A = np.column_stack([data["a"], data["a"] ** 2])[:, : len(names)]
    P = F
    if kind == "curve":  # the powers of the expected dose, which the sandwich takes as given
        index = sm.OLS(A[:, 0], F).fit().fittedvalues - A[:, 0].mean()
        P = np.column_stack([F, index**2, index**3])
    size = P.shape[1] * len(names)

    def designs(alpha):
        expected = P @ alpha.reshape(len(names), -1).T
        if kind == "arms":
            expected = softmax(np.column_stack([0 * y, expected]), axis=1)[:, 1:]
        both = [
            np.hstack([F, *(F[:, :3] * t[:, None] for t in each.T)]) for each in (A, A - expected)
        ]
        return *both, np.hstack([P * t[:, None] for t in (A - expected).T])

    def rows(theta):
        X, D, scores = designs(theta[:size])
        return np.hstack([scores, D * (y - X @ theta[size:])[:, None]])

    theta, covariance = stacked.solve(rows, np.zeros(size + 4 + 3 * len(names)), data["id"])
    X, D, _ = designs(theta[:size])
    two_stage = sm.OLS(y, D @ np.linalg.lstsq(D, X)[0]).fit().params
    formula = "y ~ (a + I(a ** 2)) * (l1 + l2) + l3" if kind == "curve" else FORMULA
    results = model(data, formula, treatment="a").fit(0)
    order = ["Intercept", *NAMES, *(a + h for a in names for h in ("", ":l1", ":l2"))]
    assert_allclose(results.params[order], two_stage, atol=1e-8)
    assert_allclose(results.bse[order], np.sqrt(np.diag(covariance)[size:]), rtol=1e-5)
    compare, change = {"dose": ((5, 2), [3]), "curve": ((5, 2), [3, 21])}.get(
        kind, (("brief", "full"), [1, -1])
    )
    vector = np.append(np.zeros(size + 4), np.kron(change, [1, 1, 0.5]))
    found = results.get_effect({"l1": [1], "l2": [0.5]}, compare=compare).iloc[0]
    expected = [vector @ theta, np.sqrt(vector @ covariance @ vector)]
    assert_allclose(found[["effect", "std_err"]], expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::penalizedg.DroppedModifierWarning")
@pytest.mark.parametrize("method", ["fit", "fit_adaptive"])
@pytest.mark.parametrize("kind", SAMPLES)
def test_every_result_works_for_each_kind(kind, method):
    sample = SAMPLES[kind]
    results = getattr(sample.model(cov_struct="exchangeable"), method)()
    assert "l2" in results.selected_modifiers
    adjusted = results.post_selection()
    assert ((adjusted["coef"] - sample.truth).abs() / adjusted["std_err"]).max() < 4
    loaded = pickle.loads(pickle.dumps(results))
    for name in ("balance", "baseline_table", "post_selection", "get_effect", "sample_flow"):
        assert_frame_equal(getattr(loaded, name)(), getattr(results, name)())
    assert_frame_equal(loaded.average_effect("l1"), results.average_effect("l1"))
    shown = {"treatment_free": True, "propensity": True, "post_selection": True}
    assert str(loaded.summary(**shown)) == str(results.summary(**shown))
    for cov_type in ("robust", "bias_reduced", "paper"):
        if (kind, cov_type) == ("dose", "paper"):
            with pytest.raises(ValueError, match="least squares"):
                results.standard_errors(cov_type)
            continue
        ratio = (results.standard_errors(cov_type) / results.bse)[sample.truth.index[0]]
        assert 0.7 < ratio < 1.3
    resamples = results.bootstrap(3, rng=0)
    assert not resamples.failures and list(resamples.selection_frequency.index[:2]) == ["l1", "l2"]
    assert 0 < results.feedback_test().pvalue < 1
    assert_allclose(results.refit().blip_params, results.blip_params, atol=0.1)
    scale = "log" if kind == "count" else "linear"
    assert results.plot_effects().axes[0].get_xscale() == scale
    assert results.plot_effects("l2").axes[0].get_yscale() == scale
    assert results.plot_overlap().axes[0].patches
    plt.close("all")


class Plugged(sm.cov_struct.Exchangeable):
    pass


@pytest.mark.parametrize("kind", SAMPLES)
def test_every_structure_works_for_each_kind(kind):
    sample = SAMPLES[kind]
    fits = [sample.model(cov_struct=each).fit_adaptive() for each in [*STRUCTURES, Plugged()]]
    for results in fits:
        assert {"l1", "l2"} <= set(results.selected_modifiers)
        assert ((results.blip_params - sample.truth).abs() / results.bse).max() < 4
    assert fits[-1].cov_struct.dep_params == pytest.approx(fits[1].cov_struct.dep_params, abs=0.01)


@pytest.mark.parametrize("kind", SAMPLES)
def test_dask_matches_memory(kind):
    sample, options = SAMPLES[kind], {"cov_struct": "exchangeable", **SAMPLES[kind].options}
    found, expected = (
        model(data, FORMULA, **options).fit_adaptive()
        for data in (dd.from_pandas(sample.data, npartitions=2), sample.data)
    )
    assert found.added_terms == expected.added_terms
    assert_allclose(found.blip_params, expected.blip_params, atol=1e-6)
    assert_frame_equal(found.average_effect("l1"), expected.average_effect("l1"), atol=1e-6)
    assert_frame_equal(found.baseline_table(), expected.baseline_table())
    assert_frame_equal(
        *(each.delayed_effects(1).average_effect() for each in (found, expected)), atol=1e-6
    )


@pytest.mark.parametrize(
    ("data", "learner"), [(DOSE, LinearRegression()), (ARMS, LogisticRegression(C=1e4))]
)
def test_learned_and_known_propensities_agree_with_the_regression(data, learner):
    plain = model(data, FORMULA, treatment="a").fit(0)
    learned = model(data, FORMULA, treatment="a", propensity_model=learner).fit(0)
    assert 0 < np.abs(learned.propensity_scores - plain.propensity_scores).to_numpy().mean() < 0.05
    known = model(data, FORMULA, treatment="a", propensity_scores=plain.propensity_scores).fit(0)
    assert_allclose(known.params, plain.params, atol=1e-9)


def test_arms_take_the_log_link():
    data = ARMS.assign(y=np.random.default_rng(0).poisson(np.where(ARMS["a"] == "full", 6, 3)))
    ratios = model(data, FORMULA, treatment="a", link="log").fit_adaptive().average_effect()
    assert_allclose(ratios["effect"], [1, 2], rtol=0.1)


def test_offset_is_taken_off_the_outcome():
    found = model(DOSE, FORMULA, treatment="a", offset="x1").fit(0)
    expected = model(DOSE.assign(y=DOSE["y"] - DOSE["x1"]), FORMULA, treatment="a").fit(0)
    assert_allclose(found.params, expected.params, atol=1e-10)
    assert_allclose(found.predict(DOSE), expected.predict(DOSE) + DOSE["x1"])


def test_arrays_take_the_link():
    arrays = SNMMPenalizedG(
        COUNT["y"],
        COUNT[NAMES],
        COUNT["id"],
        treatment=COUNT["a"],
        modifiers=["l1", "l2"],
        link="log",
        exposure=COUNT["months"],
    ).fit(0)
    assert_allclose(arrays.params, model(COUNT, FORMULA, **LOG).fit(0).params)
    with pytest.raises(ValueError, match="pass exposure="):
        arrays.predict(COUNT)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"family": sm.families.Poisson()}, "no family.*link='log'"),
        ({}, {"link": "logit"}, "no logit.*link='log'"),
        ({}, {"exposure": "months"}, "needs link='log'"),
        ({}, {"lnk": "log"}, "unexpected keyword argument 'lnk'"),
        ({"y": COUNT["y"] - 1}, LOG, "negative"),
        ({"months": COUNT["l1"]}, LOG, "exposure"),
        ({"y": COUNT["y"] * (1 - COUNT["a"] * COUNT["l1"])}, LOG, "l1"),
    ],
)
def test_what_has_no_estimator_is_refused(changes, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model(COUNT.assign(**changes), FORMULA, **options).fit(0)


def test_events_are_warned_of_when_few_and_a_risk_difference_is_only_noted():
    with pytest.warns(FewEventsWarning):
        simulation.binary(50, rng=0).model().fit(0)
    results = simulation.binary(300, rng=0).model(link="identity").fit(0)
    assert "differences in risk" in " ".join(str(results.summary()).split())


def test_the_learner_must_suit_the_treatment():
    for data, learner, wanted in (
        (DOSE, LogisticRegression(), "regressor"),
        (ARMS, LinearRegression(), "classifier"),
    ):
        with pytest.raises(TypeError, match=wanted):
            model(data, FORMULA, treatment="a", propensity_model=learner)


def test_the_log_link_asks_for_a_dose_near_zero():
    data = DOSE.assign(a=DOSE["a"] + 5, y=np.exp(DOSE["y"] / 10))
    with pytest.warns(InputWarning, match="Subtract a usual dose"):
        model(data, FORMULA, treatment="a", link="log").fit(0)


def test_arms_are_balanced_with_generalised_overlap_weights():
    results = model(ARMS, FORMULA, treatment="a", propensity="l1 + l3").fit(0)
    inverse = 1 / results.propensity_scores
    weights = (inverse * pd.get_dummies(ARMS["a"])).sum(axis=1) / inverse.sum(axis=1)
    means = (weights * ARMS["l2"]).groupby(ARMS["a"], observed=True).sum() / weights.groupby(
        ARMS["a"], observed=True
    ).sum()
    spread = np.sqrt(ARMS.groupby("a", observed=True)["l2"].var(ddof=0).mean())
    assert abs(results.balance().loc["l2", "after"]) == pytest.approx(np.ptp(means) / spread)


@pytest.mark.parametrize("curve", ["a + I(a ** 2)", "cr(a, df=3, constraints='center')"])
def test_a_curved_dose_needs_only_its_own_model_to_be_right(curve):
    rng, data = np.random.default_rng(0), simulation.dose(2000, rng=0).data
    data["x1"] = rng.normal(size=len(data))
    data["a"] = data["x1"] + rng.normal(size=len(data))
    data["y"] = data["x1"] + data["x1"] ** 2 + data["a"] + rng.normal(size=len(data))
    results = model(data, f"y ~ {curve} + x1", treatment="a").fit(0)
    found = results.average_effect(compare=(2, 0)).iloc[0]
    assert abs(found["effect"] - 2) < 3 * found["std_err"] < 0.2
    assert_allclose(pickle.loads(pickle.dumps(results)).refit().params, results.params)
    with pytest.warns(ExtrapolationWarning, match="dose of 40"):
        results.average_effect(compare=(40, 0))
