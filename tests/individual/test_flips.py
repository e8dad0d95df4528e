"""The adaptive fit's test of modification."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from penalizedg import SNMMPenalizedGResults
from penalizedg._methods import flips
from penalizedg._methods.evidence import _calibration, _squared_distances, _subjects_in_common

from .. import stacked
from .common import cohort, written


def faint():
    """The noise is orthogonal to the model, so that each of 16 slopes is just 1.7 errors from 0."""
    data = cohort(0.1 * np.resize([1, -1], 16), n_subjects=400)
    exog, mean = written(data).exog, data["x0"] + data["a"] * data["effect"]
    data["y"] -= exog @ np.linalg.lstsq(exog, data["y"] - mean)[0]
    return written(data, propensity_scores=0.5)


def test_scores_are_those_of_one_effect_fitted_without_each_subject():
    data = cohort([0.3, 0], n_subjects=30)
    stage = written(data, propensity_scores=0.4)._stage
    columns, total, scores = flips._scores(stage)
    H, a, y = stacked.with_ones(data, ["x0", "x1"]), *data[["a", "y"]].T.values
    X, D = (np.column_stack([H, each]) for each in (a, a - 0.4))
    instruments = H[:, 1:] * (a - 0.4)[:, None]
    instruments -= D @ np.linalg.solve(X.T @ D, X.T @ instruments)
    residuals, expected = y - X @ (params := np.linalg.solve(D.T @ X, D.T @ y)), []
    for rows in data["id"].to_numpy() == np.arange(30)[:, None]:
        others = np.linalg.solve(D[~rows].T @ X[~rows], D[~rows].T @ y[~rows])
        expected.append(instruments[rows].T @ (residuals + a * (params - others)[-1])[rows])
    units = np.array([column.unit for column in columns]) * stage.design.outcome.unit
    assert_allclose(total * units, instruments.T @ residuals)
    assert_allclose(scores.parts[0].T * units, expected, atol=1e-6)
    test = flips.flip_test([stage])
    statistics = (instruments.T @ residuals) ** 2 / np.sum(np.square(expected), axis=0)
    assert test.statistic == pytest.approx(statistics.max())
    assert test.term == f"x{statistics.argmax()}"


def test_three_statistics_are_joined_within_the_same_flips():
    rng = np.random.default_rng(0)
    z, correlation = rng.normal(size=(4, 300)), np.corrcoef(rng.normal(size=(4, 6)))
    least = np.minimum(stats.chi2.sf(z[0] ** 2, 1), stats.chi2.sf(np.sum(z[1:] ** 2, axis=0), 3))
    every = [-least, np.sum(z**2, axis=0), np.diag(z.T @ correlation @ z)]
    harmonic = stats.hmean([stats.rankdata(-each) for each in every])
    for k in range(0, 300, 50):
        found = flips.joined_pvalue(np.roll(z, -k, 1), [slice(0, 1), slice(1, 4)], correlation)
        assert found == pytest.approx(np.mean(harmonic <= harmonic[k]))


def test_the_normal_limit_agrees_with_the_flips(monkeypatch):
    data = cohort([0.1, 0, 0], n_subjects=400)
    stage = written(data.assign(x2=data["x0"] + data["x2"] / 3))._stage
    flipped = flips.flip_test([stage]).pvalue
    monkeypatch.setattr(flips, "_MOST_UNITS", 0)
    assert 0.02 < flipped < 0.9
    assert flips.flip_test([stage]).pvalue == pytest.approx(flipped, abs=0.03)


@pytest.mark.parametrize("n_units", [8, 60])
def test_the_level_holds_with_many_candidates_and_few_units(n_units):
    samples = (cohort(np.zeros(12), seed, 60).eval(f"c = id % {n_units}") for seed in range(60))
    pvalues = [flips.flip_test([written(data, cluster="c")._stage]).pvalue for data in samples]
    # Three Monte Carlo errors of a share of 0.25 are 0.17.
    assert 0.08 < np.mean(np.less(pvalues, 0.25)) < 0.42
    assert min(pvalues) >= 2.0 ** (1 - n_units)


def test_imputations_that_disagree_count_for_less():
    data = cohort([0, 0.3])
    rng, alone = np.random.default_rng(0), flips.flip_test([written(data)._stage])
    same = flips.flip_test([written(data)._stage] * 3)
    assert (same.statistic, same.pvalue) == pytest.approx((alone.statistic, alone.pvalue))
    noise = rng.normal(size=(5, len(data))) * (rng.random(len(data)) < 0.5)
    stages = [written(data.assign(x1=data["x1"] + each))._stage for each in noise]
    totals, squares = np.transpose(
        [
            (total[1] * columns[1].unit, np.sum((scores.parts[0][1] * columns[1].unit) ** 2))
            for columns, total, scores in map(flips._scores, stages)
        ]
    )
    between = 1.2 * totals.var(ddof=1)
    df = 4 * (1 + squares.mean() / between) ** 2
    tails = (stats.t.isf(0.005, df) / stats.norm.isf(0.005)) ** 2
    expected = totals.mean() ** 2 / (squares.mean() + between) / tails
    assert flips.flip_test(stages).statistic == pytest.approx(expected, rel=1e-4)


def test_many_faint_modifiers_are_found_and_said_to_have_no_name():
    results = faint().fit_adaptive()
    assert results._fitted.answers.flip_test is None
    assert not results.selected_modifiers and results.evidence["adjusted_pvalue"].min() > 0.05
    assert results.modification_test().pvalue < 0.01
    said, page = " ".join(str(results.summary()).split()), results.report().as_html()
    for text in (said, page):
        assert "no one of them can be named" in text and "individual_effects()" in text
    assert "fits that did not see their subjects" in page and "No candidate was" not in page
    assert "can be named" not in str(written(cohort([0, 0])).fit_adaptive().summary())


@pytest.mark.filterwarnings("ignore::penalizedg.DroppedModifierWarning")
def test_the_published_fit_keeps_the_test_of_its_best_term():
    results = faint().fit(50)
    assert results.modification_test().pvalue == pytest.approx(
        results.evidence["adjusted_pvalue"].min()
    )


def test_a_clear_line_or_curve_has_a_p_value_beyond_the_flips():
    data = cohort([0, 0.8])
    line = written(data).fit_adaptive().modification_test()
    assert line.term == "x1" and line.pvalue < 1e-8
    data["y"] += data["a"] * (0.8 * data["x1"] ** 2 - data["effect"])
    results = written(data).fit_adaptive()
    curve = results.modification_test()
    assert curve.term == "curve(x1)" and curve.pvalue < 1e-6
    assert curve.pvalue == pytest.approx(3 * results._analysis.evidence.test.pvalue)


def test_labels_order_units_and_saving_leave_the_test_alone():
    data = cohort([0, 0.15, 0.1]).eval("f = id % 3")
    results = written(data, "C(f)").fit_adaptive(flexible=False)
    results.save(file := io.BytesIO(), remove_data=True)
    other = data.assign(id=-data["id"], x1=50 - 7 * data["x1"], f=2 - data["f"]).iloc[::-1]
    for each in (
        written(other, "C(f)").fit_adaptive(flexible=False),
        SNMMPenalizedGResults.load(io.BytesIO(file.getvalue())),
    ):
        assert vars(each.modification_test()) == pytest.approx(vars(results.modification_test()))


def test_the_search_is_stricter_if_the_same_few_subjects_carry_every_term():
    rng, rows = np.random.default_rng(0), [np.array([0]), np.array([1, 2]), np.array([3])]

    def counted(influences):
        inverses = [np.linalg.inv(influences[k] @ influences[k].T) for k in rows]
        return _subjects_in_common(_squared_distances(influences, rows, inverses), np.r_[1, 2, 1])

    normal = rng.normal(size=(4, 20_000))
    assert counted(normal) == pytest.approx(20_000, rel=0.05)
    assert counted(normal * (np.arange(20_000) < 2000)) == pytest.approx(2000, rel=0.1)
    same = [np.eye(4)] * 3
    assert _calibration(*same, 400, 30) == pytest.approx((1 - 0.99**4 * 3 / 30) ** -2)
    assert _calibration(*same, 400, np.inf) == pytest.approx((1 - 0.99**4 * 3 / 400) ** -2)
