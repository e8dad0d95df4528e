"""The corrected averages of the adaptive fit, against literal estimators and against the truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from statsmodels.genmod.cov_struct import Exchangeable

from penalizedg import ExtrapolationWarning, SparseModifierWarning, simulation

from .. import stacked
from ..helpers import model

FORMULA, NAMES = "y ~ a * (l1 + l2) + x1", ["l1", "l2", "x1"]


def linear(kind, seed=0, n_subjects=150):
    """Nothing to learn, so that the fit's models are the ones written."""
    data, rng = getattr(simulation, kind)(n_subjects, rng=seed).data, np.random.default_rng(seed)
    noise = rng.normal(size=len(data)) + rng.normal(size=n_subjects)[data["id"]]
    given = data["a"].cat.codes if kind == "arms" else data["a"] - data["a"].min()
    return data.assign(
        y=data["l2"] + given * (0.3 + 0.2 * data["l1"]) + noise, w=1 + data["x2"] / 2
    )


def rigid(data, cov_type="robust", **options):
    results = model(data, FORMULA, treatment="a", **options).fit_adaptive(
        cov_type=cov_type, flexible=False
    )
    assert not results.added_terms
    return results


@pytest.mark.parametrize("over", ["all", "treated", "overlap"])
@pytest.mark.parametrize("link", ["identity", "log"])
def test_subgroups_match_the_stacked_estimator(over, link):
    data = linear("delayed")
    data["y"] = np.exp(data["y"] / 4) if link == "log" else data["y"]
    F, a, y, w = stacked.with_ones(data, NAMES), *data[["a", "y", "w"]].T.values
    H, members = F[:, :3], np.array([data["l1"] == k for k in (0, 1)])
    mean = np.exp if link == "log" else np.array

    def rows(theta):
        p, effect = expit(F @ theta[:4]), H @ theta[8:11]
        m0, m1 = mean(F @ theta[4:8]), mean(F @ theta[4:8] + effect)
        residual = (y * np.exp(-a * effect) if link == "log" else y - a * effect) - m0
        count, tilt = {"all": (1, 1), "treated": (a, p), "overlap": ((a - p) ** 2, p * (1 - p))}[
            over
        ]
        one, zero = (
            count * m1 + tilt * a / p * (y - m1),
            count * m0 + tilt * (1 - a) / (1 - p) * (y - m0),
        )
        base, change = theta[11:13, None], theta[13:, None]
        other = base * np.exp(change) if link == "log" else base + change
        means = [*members * (zero - count * base), *members * (one - count * other)]
        return (np.vstack([F.T * (a - p), F.T * residual, H.T * (a - p) * residual, means]) * w).T

    theta, covariance = stacked.solve(rows, np.r_[np.zeros(11), 1, 1, 0, 0], data["id"])
    table = rigid(data, weights="w", link=link).average_effect("l1", over=over)
    assert_allclose(table["effect"], mean(theta[13:]), rtol=1e-7)
    assert_allclose(table["std_err"], np.sqrt(np.diag(covariance)[13:]), rtol=1e-5)


def test_arms_match_the_stacked_estimator():
    data = linear("arms")
    F, y, A = (
        stacked.with_ones(data, NAMES),
        data["y"].to_numpy(),
        pd.get_dummies(data["a"]).to_numpy(float).T,
    )

    def rows(theta):
        p = softmax(np.vstack([0 * y, theta[:8].reshape(2, 4) @ F.T]), axis=0)
        means = F @ theta[8:12] + np.vstack([0 * y, theta[12:18].reshape(2, 3) @ F.T[:3]])
        e = y - (A * means).sum(axis=0)
        scores = means + A / p * e
        blips = [F.T[:3] * surprise * e for surprise in (A - p)[1:]]
        return np.vstack(
            [*(F.T * s for s in (A - p)[1:]), F.T * e, *blips, scores[2] - scores[1] - theta[18]]
        ).T

    theta, covariance = stacked.solve(rows, np.zeros(19), data["id"])
    found = rigid(data).average_effect(compare=("full", "brief")).iloc[0]
    assert_allclose(
        found[["effect", "std_err"]], [theta[18], np.sqrt(covariance[18, 18])], rtol=1e-5
    )


def test_a_doses_subgroups_follow_their_own_rows():
    """The effect differs by a column that is no candidate, and one subgroup's doses vary more."""
    data = linear("dose", n_subjects=1000).assign(old=lambda d: 1 * (d["x3"] > 0))
    data["a"] += 2 * data["old"] * np.random.default_rng(1).normal(size=len(data))
    data["y"] = data["a"] * (0.5 + data["old"]) + np.random.default_rng(2).normal(size=len(data))
    table = model(data, FORMULA, treatment="a").fit_adaptive().average_effect("old")
    assert ((table["effect"] - [0.5, 1.5]).abs() < 3 * table["std_err"]).all()


@pytest.mark.parametrize("structure", ["exchangeable", "ar1"])
def test_earlier_residuals_sharpen_the_average_and_its_error_is_the_jackknifes(structure):
    data = linear("delayed", n_subjects=60)

    def average(data, structure=structure):
        return rigid(data, "bias_reduced", cov_struct=structure).average_effect().iloc[0]

    found = average(data)
    left_out = np.array([average(data[data["id"] != k])["effect"] for k in range(60)])
    # The jackknife also estimates the working correlation again, which moves it by a few percent.
    assert found["std_err"] == pytest.approx(np.linalg.norm(left_out - found["effect"]), rel=0.04)
    assert found["std_err"] < 0.95 * average(data, "independence")["std_err"]


def test_a_plug_in_gives_the_average_of_the_structure_that_it_copies():
    found, expected = (
        rigid(linear("delayed"), "bias_reduced", cov_struct=each).average_effect()
        for each in (type("Own", (Exchangeable,), {})(), "exchangeable")
    )
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("flexible", [True, False])
def test_the_average_survives_a_wrong_blip(flexible):
    data, rng = linear("delayed", n_subjects=3000), np.random.default_rng(5)
    data["l2"] = rng.normal(size=len(data))
    data["a"] = rng.binomial(1, expit(data["l2"]))
    data["y"] = data["a"] * data["l2"] ** 2 + rng.normal(size=len(data))
    written = model(data, FORMULA)
    found = written.fit_adaptive(flexible=flexible).average_effect().iloc[0]
    assert abs(found["effect"] - 1) < 3 * found["std_err"] < 0.15
    assert written.fit(0).average_effect()["upper"].item() < 0.85


@pytest.mark.filterwarnings("ignore::penalizedg.SparseModifierWarning")
@pytest.mark.parametrize("method", ["fit", "fit_adaptive"])
def test_a_far_subject_who_was_never_treated_is_named(method):
    data = linear("delayed")
    data.loc[data["id"] == 3, ["l2", "a"]] = 400, 0
    results = getattr(model(data, FORMULA, propensity="l1"), method)()
    with pytest.warns(ExtrapolationWarning, match="'l2'"):
        results.average_effect()
    assert "Warning: The average effect is extrapolated" in str(results.summary())


@pytest.mark.filterwarnings("ignore::penalizedg.OverlapWarning")
def test_rows_without_a_counterpart_point_to_the_overlap():
    data, rng = linear("delayed", n_subjects=600), np.random.default_rng(1)
    data["a"] = rng.binomial(1, expit(12 * data["x1"]))
    results = model(data, FORMULA).fit_adaptive()
    with pytest.warns(ExtrapolationWarning, match="over='overlap'"):
        results.average_effect()
    assert results.average_effect(over="overlap").index.tolist() == ["overlap"]


def test_a_thin_subgroup_has_no_estimate_and_spares_the_others():
    data = linear("delayed").assign(site=lambda d: np.where(d["id"] < 2, 0, 1 + d["id"] % 2))
    with pytest.warns(SparseModifierWarning, match="no estimate for 0"):
        table = rigid(data).average_effect("site")
    assert table["effect"].isna().tolist() == [True, False, False]
    assert ((table["effect"] - 0.4).abs() < 3 * table["std_err"])[1:].all()


@pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
@pytest.mark.parametrize("over", ["all", "treated"])
def test_where_one_treatment_is_certain_the_outcome_model_cannot_bias_the_average(over):
    """A fifth are always treated and have a higher outcome, which no covariate shows."""
    rng, data = np.random.default_rng(0), linear("delayed", n_subjects=1000)
    chance = np.where(rng.random(len(data)) < 0.2, 1.0, 0.5)
    data["a"] = rng.binomial(1, chance)
    data["y"] = data["a"] + 4 * (chance == 1) + rng.normal(size=len(data))
    results = model(data, FORMULA, propensity_scores=chance).fit_adaptive()
    found = results.average_effect(over=over).iloc[0]
    assert abs(found["effect"] - 1) < 3 * found["std_err"] < 0.2


def uneven(spread, modification):
    """The average effect is 1. `x` sets the dose's spread, and modifies its effect."""
    rng, who = np.random.default_rng(0), np.repeat(np.arange(600), 5)
    x, l1, noise, own = rng.normal(size=(4, len(who)))
    a = l1 / 2 + np.exp(spread * x.clip(-2, 2)) * own
    y = l1 + x + a * (1 + 0.3 * l1 + modification * x) + noise
    return pd.DataFrame(
        {"id": who, "visit": np.arange(len(who)) % 5, "l1": l1, "x": x, "a": a, "y": y}
    )


def test_a_dose_average_allows_for_an_uneven_spread():
    built = model(uneven(0.3, 0.5), "y ~ a * l1 + x", treatment="a")
    results = built.fit_adaptive()
    found = results.average_effect().iloc[0]
    assert abs(found.effect - 1) < 2 * found.std_err < 0.1
    assert "its effect vary with 'x' too" in " ".join(str(results.summary()).split())
    assert built.fit_adaptive(flexible=False).average_effect()["lower"].item() > 1.1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("spread", "modification", "formula"),
    [(0, 0.5, "y ~ a * l1 + x"), (0.3, 0, "y ~ a * l1 + x"), (0.3, 0.5, "y ~ a * (l1 + x)")],
)
def test_a_sound_dose_average_draws_no_warning(spread, modification, formula):
    results = model(uneven(spread, modification), formula, treatment="a").fit_adaptive()
    average = results.average_effect().iloc[0]
    assert average["lower"] < 1 < average["upper"]
