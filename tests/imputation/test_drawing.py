"""The draws themselves, against what is known of their distribution."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.api import OLS

from penalizedg._data.inputs import specify
from penalizedg._data.links import LINKS
from penalizedg._data.reading.rows import Request
from penalizedg._imputation.chained import Chain, Neighbours, _outcome_features, _turns
from penalizedg._imputation.imputer import Imputer
from penalizedg._imputation.matching import Matcher, _Cells, features
from penalizedg._imputation.outcome import fit_outcome, new_products, pull_and_precision
from penalizedg._utils.workers import Workers

from ..helpers import model


def cohort(n_subjects=1500, visits=4):
    """Independent standard normals. Those named by capitals are constant within subjects."""
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(n_subjects), visits)
    data = pd.DataFrame({"id": ids, "visit": np.arange(len(ids)) % visits})
    data[["x", "w", "e"]] = rng.normal(size=(len(ids), 3))
    data[["X", "W", "E"]] = rng.normal(size=(n_subjects, 3))[ids]
    data["gap"], data["Gap"] = rng.random(len(ids)) < 0.3, (rng.random(n_subjects) < 0.3)[ids]
    return data.assign(a=rng.integers(0, 2, len(ids)), school=ids // 6)


def draws(data, formula, name, gaps, count=2, **options):
    """The values that the gaps get, shaped (imputations, gaps)."""
    data = data.assign(**{name: data[name].mask(gaps)})
    spec = specify(formula, data, {}, Request("id", "visit", treatment="a", **options))
    frames = Imputer(data, spec).draw(count, np.random.default_rng(0), Workers())
    return np.array([frame.loc[gaps, name] for frame in frames])


def assert_from(drawn, mean, variance, slack=0.12):
    """The draws have this mean and variance, given all that is known of their rows."""
    scores = (drawn - np.asarray(mean)) / np.sqrt(np.asarray(variance))
    assert abs(scores.mean()) < slack and abs(scores.std() - 1) < slack
    assert abs(np.mean(scores * stats.zscore(mean))) < slack


@pytest.mark.parametrize(
    ("slope", "term"),
    [
        ("0.3 + 1.7 * (W > 0)", "x:I(W > 0)"),
        ("1 + w", "x:w"),
        ("1 + w", "1"),
        ("1 + 2 * a * (W > 0)", "1"),
        ("1 + w * (W > 0)", "x:w:I(W > 0)"),
    ],
)
def test_a_covariate_in_a_product_follows_its_posterior(slope, term):
    """With y = s x + e, x is normal about s y / (1 + s^2), with the variance 1 / (1 + s^2)."""
    data = cohort().assign(W=lambda d: 1 * (d["W"] > 0))
    s, gaps = data.eval(slope), data["gap"]
    data["y"] = s * data["x"] + data["e"] + data["w"]
    drawn = draws(data, f"y ~ a * (x + w + W) + {term}", "x", gaps)
    assert_from(drawn, (s * (data["y"] - data["w"]) / (1 + s**2))[gaps], 1 / (1 + s[gaps] ** 2))


@pytest.mark.parametrize("slope", ["1 + 0 * w", "2 * a", "w", "1 + W"])
def test_a_baseline_covariate_follows_its_posterior(slope):
    """Its precision is 1 + sum s^2. Subjects have one to four visits."""
    data = cohort(3000).query("visit <= id % 4").copy()
    s = data.eval(slope)
    data["y"] = s * data["X"] + data["e"] + 2 * data["x"]
    sums = pd.DataFrame({"pull": s * (data["y"] - 2 * data["x"]), "precision": s**2})
    pull, precision = sums.groupby(data["id"]).transform("sum")[data["Gap"]].to_numpy().T
    drawn = draws(data, "y ~ a * (X + x + w + W)", "X", data["Gap"])
    assert_from(drawn, pull / (1 + precision), 1 / (1 + precision), slack=0.2)


@pytest.mark.parametrize("level", ["id", "school"])
def test_other_rows_tell_the_outcomes_level_from_the_covariate(level):
    """y = x + E + 0.3 e, with E a subject's or a cluster's. Its other rows nearly give E away."""
    data = cohort(3000, 1 if level == "school" else 5)
    data["E"] = data.groupby(level)["E"].transform("first")
    data["y"] = data["x"] + data["E"] + 0.3 * data["e"]
    gaps = data.groupby(level).cumcount() == data[level] % 5
    known = (data["y"] - data["x"]).mask(gaps).groupby(data[level])
    doubt = 1 / (1 + known.transform("count") / 0.09)
    rest, noise = data["y"] - doubt * known.transform("sum") / 0.09, 0.09 + doubt
    drawn = draws(data, "y ~ a * x", "x", gaps, **({"cluster": level} if level != "id" else {}))
    assert_from(drawn, (rest / (1 + noise))[gaps], (noise / (1 + noise))[gaps])


def test_a_random_walk_is_drawn_between_its_neighbours():
    data = cohort(1000, 20)
    data["x"], data["y"] = data.groupby("id")["x"].cumsum(), data["e"]
    gaps = data["visit"] == 1 + data["id"] % 18
    middle = (data["x"].shift(1) + data["x"].shift(-1)) / 2
    assert_from(draws(data, "y ~ a * x", "x", gaps), middle[gaps], 0.5, slack=0.15)


def test_a_skewed_confounder_leaves_no_outliers():
    """The residuals are those of the whole data, even where a large value was missing."""
    data = cohort()
    data["a"] = 1 * (stats.norm.cdf(data["w"]) < expit(data["x"]))
    data["x"] = np.exp(data["x"])
    data["y"], gaps = data["x"] + data["e"], data["gap"] & (data["x"] < data["x"].max())
    residuals = data["y"][gaps].to_numpy() - draws(data, "y ~ a * x", "x", gaps, 4)
    assert abs(residuals.std() - 1) < 0.1 and abs(residuals.mean()) < 0.08


@pytest.mark.parametrize("stability", [0.2, 0.98])
def test_the_imputations_are_independent(stability):
    """A sweep hardly moves a stable covariate of which a subject has no value."""
    data = cohort(600)
    data["x"], data["y"] = data.eval(f"{stability} * X + (1 - {stability}) * x"), data["e"]
    alike = np.corrcoef(draws(data, "y ~ a * x", "x", data["Gap"], 6))
    assert np.abs(alike[np.triu_indices(6, 1)]).max() < 0.25


def test_the_outcomes_model_is_least_squares_in_each_arm():
    x, w, v, e = values = np.random.default_rng(0).normal(size=(4, 400))
    arms = np.arange(400) % 2
    outcome = 3 * arms + x * (1 + arms + 2 * w - arms * w * v) + v + 0.01 * e
    fitted, residuals = fit_outcome(outcome, arms, values[:3], [(0, 1), (0, 1, 2)])
    assert_allclose(
        fitted.slopes(values[:3], range(1))[0], 1 + arms + 2 * w - arms * w * v, atol=0.02
    )
    assert_allclose(residuals, 0.01 * e, atol=0.02)


def test_features_are_orthonormal_and_span_the_number():
    values = pd.Series(np.random.default_rng(0).lognormal(size=500))
    found = features(values, is_factor=False)
    assert_allclose(found @ found.T / 500, np.eye(len(found)), atol=1e-9)
    assert_allclose(found[0], stats.zscore(stats.norm.ppf((values.rank() - 0.5) / 500)))
    assert_allclose(found.T @ (found @ values) / 500, values - values.mean(), atol=1e-9)


def test_tied_donors_have_the_same_chance():
    rng, flag = np.random.default_rng(0), np.repeat([[0.0, 1.0]], 8, axis=1)
    matcher = Matcher(flag, flag + 0.01 * rng.normal(size=flag.shape), flag)
    counts = np.bincount(matcher.match(np.tile(flag, 250), np.ones((1, 1)), rng)[0], minlength=16)
    assert stats.chisquare(counts).pvalue > 1e-3


def test_the_imputations_differ_by_the_doubt_about_their_model():
    """Far from the donors, a prediction's variance is s^2 x' (X'X)^-1 x, times df / (df - 2)."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 1, 40))
    x, target, far = x - x.mean(), x + noise, np.full((1, 1), 30.0)
    residuals = np.polyfit(x[0], target[0], 1, full=True)[1].item()
    matcher = Matcher(x, target, x)
    drawn = [matcher.match(far, matcher.drawn_slopes(rng), rng)[1].item() for _ in range(1000)]
    assert abs(np.var(drawn) / (residuals / 36 * 30**2 / np.sum(x**2)) - 1) < 0.25


def test_neighbours_are_the_other_visits_and_the_clusters_other_subjects():
    data = cohort(24).query("visit <= id % 4").assign(y=lambda d: d["e"]).reset_index(drop=True)
    (panel,) = model(data, "y ~ a", cluster="school")._stage.panels.parts
    x, ids, schools = data[["x", "id", "school"]].to_numpy()[panel.source_rows].T
    rows, expected = np.arange(len(x)), []
    for k in rows:
        others = x[(ids == ids[k]) & (rows != k)]
        mean = others.mean() if len(others) else 0
        beside = [np.sum(x[(ids == ids[k]) & (rows == k + step)] - mean) for step in (-1, 1)]
        expected.append([mean, *beside, x[(schools == schools[k]) & (ids != ids[k])].mean()])
    assert_allclose(np.vstack(Neighbours(panel, rows).of(x[None])).T, expected, atol=1e-12)
    known = np.random.default_rng(0).random(len(x)) < 0.3
    turns = [turn.rows for turn in _turns(panel, known)]
    assert sorted(np.hstack(turns)) == list(rows[~known])
    assert all(len(set(ids[turn])) == len(turn) for turn in turns)


def test_a_units_evidence_is_that_of_generalized_least_squares():
    data = cohort(40).query("visit <= id % 4").assign(y=lambda d: d["e"])
    (panel,) = model(data, "y ~ a")._stage.panels.parts
    s, left, e = data[["w", "x"]].assign(e=data["e"] + data["E"]).to_numpy().T
    same, alone = np.equal.outer(*[data["id"].to_numpy()] * 2), np.eye(len(e), dtype=bool)
    covariance = np.where(alone, np.mean(e**2), same * np.outer(e, e)[same & ~alone].mean())
    expected = [(same * np.linalg.solve(covariance, s))[panel.starts[:-1]] @ v for v in (left, s)]
    assert_allclose(pull_and_precision(panel, s[None], left, e), expected, atol=1e-9)


def test_products_are_found_only_where_the_outcome_has_them():
    """X and W are constant within subjects, as most of the noise is, so rows overstate them."""
    data = cohort(500, 12).assign(y=lambda d: d["e"])
    (panel,) = model(data, "y ~ a")._stage.panels.parts
    values, arms = 2 + data[["x", "w", "X", "W"]].to_numpy().T, data["a"].to_numpy()
    noises = 3 * panel.spread(np.random.default_rng(0).normal(size=(10, 500))) + panel.outcome

    def found(outcome):
        fit = fit_outcome(outcome, arms, values, [])
        return new_products(panel, *fit, values, np.arange(4))

    assert sum(len(found(noise)) for noise in noises) <= 3
    assert found(noises[0] + 0.3 * values[0] * values[1]) == [(0, 1)]


def test_slopes_are_drawn_about_least_squares_with_its_covariance():
    rng = np.random.default_rng(0)
    x = 3 + rng.normal(size=(3, 20)).cumsum(axis=0)
    target = 1 + x[:1] + 2 * rng.normal(size=20)
    fit, matcher = OLS(target[0], np.c_[np.ones(20), x.T]).fit(), Matcher(x, target, x)
    drawn = np.vstack([matcher.drawn_slopes(rng) for _ in range(4000)])
    assert_allclose(drawn.mean(axis=0), fit.params[1:], atol=0.08)
    assert_allclose(drawn.var(axis=0), fit.bse[1:] ** 2 * 16 / 14, rtol=0.12)


@pytest.mark.parametrize(
    ("trend", "distance", "is_followed"),
    [
        (0, 1, True),
        (0, 4, False),
        (0.15, 3, True),
        (0.15, 6, False),
        (0.3, 6, True),
        (5, 40, False),
    ],
)
def test_a_trend_is_followed_far_only_on_clear_evidence(trend, distance, is_followed):
    """Its t statistic is about 32 times the trend."""
    visit, noise = np.tile([[-1.0, 1.0]], 500), np.repeat([1.0, -1.0], 500)
    matcher = Matcher(7 + 3 * visit, trend * visit + noise, np.full((1, 5), 7 + 3 * distance))
    assert matcher.drawn_slopes(np.random.default_rng(0)).any() == is_followed


def test_a_product_of_rare_flags_is_not_crowded_out_by_larger_columns():
    data = cohort(500).assign(y=lambda d: d["e"])
    (panel,) = model(data, "y ~ a")._stage.panels.parts
    rng, arms = np.random.default_rng(1), data["a"].to_numpy()
    values = np.vstack([rng.random((2, 2000)) < 0.15, 3 * rng.normal(size=(5, 2000))])
    fit = fit_outcome(panel.outcome + 3 * values[0] * values[1], arms, values, [])
    assert new_products(panel, *fit, values, np.arange(7))[0] == (0, 1)


def test_slopes_are_uneven_only_within_the_arms():
    data = cohort(50).assign(y=lambda d: d["e"])
    (panel,) = model(data, "y ~ a")._stage.panels.parts
    chain = Chain(panel, LINKS["identity"], data["a"].to_numpy(), {}, {}, [], set())
    within = data["w"] - data.groupby("a")["w"].transform("mean")
    assert_allclose(abs(chain._uneven(data.eval("5 * a + w").to_numpy()[None])[0]), abs(within))


def test_the_outcome_of_a_ratio_enters_by_its_log_and_as_it_is():
    counts = np.random.default_rng(0).geometric(0.2, 500) - 1.0
    expected = stats.zscore([np.log(counts + counts.mean() / 2), counts], axis=1)
    assert_allclose(_outcome_features(counts, LINKS["log"]), expected, atol=1e-12)


def test_a_seed_gives_the_same_draws_however_a_processor_sorts_ties(monkeypatch):
    data = cohort(200).assign(x=lambda d: (d["w"] + d["x"]).round(), y=lambda d: d["x"] + d["e"])
    argsort, found = np.argsort, []
    for step in (1, -1):

        def sorter(values, *args, step=step, **options):
            if args or options or np.ndim(values) != 1:
                return argsort(values, *args, **options)
            return np.lexsort([step * np.arange(len(values)), values])

        monkeypatch.setattr(np, "argsort", sorter)
        found.append(draws(data, "y ~ a * (x + w)", "x", data["gap"]))
    assert_allclose(*found)


def test_each_of_the_five_nearest_donors_is_as_likely():
    donors = _Cells(np.array([4.0 ** np.arange(8)]), np.array([[0.1]]))
    chosen = donors.near(np.zeros((5000, 1)), np.random.default_rng(0))
    assert_allclose(np.bincount(chosen, minlength=8) / 5000, [0.2] * 5 + [0] * 3, atol=0.025)


def test_a_clear_trend_is_extrapolated_beside_a_far_stronger_predictor():
    rng = np.random.default_rng(0)
    visit, (strong, noise) = np.arange(400) % 2.0, rng.normal(size=(2, 400))
    target, wanted = 30 * strong + visit + noise, np.array([[0.0], [2.0]])
    matcher = Matcher(np.array([strong, visit]), target[None], wanted)
    slopes = np.mean([matcher.drawn_slopes(rng)[0] for _ in range(200)], axis=0)
    fit = OLS(target, np.c_[np.ones(400), strong, visit]).fit()
    assert_allclose(slopes, fit.params[1:], atol=0.03)


def test_bands_of_a_dose_with_few_known_values_are_matched_together():
    data = cohort(30).assign(a=lambda d: d["w"], y=lambda d: d["w"] + d["x"] + d["e"])
    gaps = data["gap"] | (data["a"] > data["a"].median())
    assert np.isin(draws(data, "y ~ a * x", "x", gaps), data.loc[~gaps, "x"]).all()
