"""Mean outcomes, subgroup tables and averages over subjects, against literal estimators."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from penalizedg import SparseModifierWarning, fit_imputed, simulation
from penalizedg._questions.estimates import Estimates, zero_test
from penalizedg._utils.partitions import Partitions

from ..helpers import model

COLUMNS = ["effect", "std_err", "lower", "upper", "pvalue"]


def trial(n=240, visits=3, seed=0, arms=2):
    """Randomised once and evenly, within each site and sex."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(n), visits)
    data = pd.DataFrame({"id": subject, "visit": np.tile(np.arange(visits), n)})
    data["a"], data["sex"] = subject % arms, subject // arms % 2
    data["site"] = np.array(list("ABC"))[subject // (2 * arms) % 3]
    data["age"], data["w"] = rng.normal(50, 10, n)[subject], rng.uniform(1, 3, n)[subject]
    data["y"] = 10 + data["a"] + rng.normal(size=n)[subject] + rng.normal(size=len(data))
    data["months"] = rng.uniform(1, 3, len(data))
    data["events"] = rng.poisson(data["months"] * 0.6 ** data["a"])
    return data.assign(clinic=subject // 12)


TRIAL = trial()


def plain(data=TRIAL, formula="y ~ a", **options):
    options = {"treatment": "a", "propensity_scores": 0.5, **options}
    return model(data, formula, **options).fit_adaptive(cov_type="robust", flexible=False)


def ratio_of_sums(data, top, bottom, unit="id"):
    """sum(top) / sum(bottom), and its standard error from the units' influences."""
    sums = pd.DataFrame({"top": top, "bottom": bottom}).groupby(data[unit]).sum()
    ratio = sums["top"].sum() / sums["bottom"].sum()
    return ratio, np.linalg.norm(sums["top"] - ratio * sums["bottom"]) / sums["bottom"].sum()


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"cluster": "clinic"}])
@pytest.mark.parametrize(("outcome", "link"), [("y", "identity"), ("events", "log")])
def test_unadjusted_means_are_the_arms_means(outcome, link, options):
    data = TRIAL.assign(y=100 * TRIAL["y"])  # so that the stored scale is not the caller's
    table = plain(data, f"{outcome} ~ a", link=link, propensity_scores=None, **options)
    table, weights = table.average_outcome(), TRIAL["w"] if "weights" in options else 1
    assert list(table.columns) == ["mean", "std_err", "lower", "upper"]
    assert list(table.index) == [0, 1] and table.index.name == "a"
    for arm in (0, 1):
        counted, unit = weights * (TRIAL["a"] == arm), options.get("cluster", "id")
        expected = ratio_of_sums(TRIAL, counted * data[outcome], counted, unit)
        assert_allclose(table.loc[arm, ["mean", "std_err"]], expected, rtol=1e-6)
    scale = np.log if link == "log" else np.asarray
    assert_allclose(scale(table["lower"]) + scale(table["upper"]), 2 * scale(table["mean"]))


@pytest.mark.parametrize("method", ["fit", "fit_adaptive"])
def test_with_an_exposure_the_means_are_rates(method):
    data = TRIAL.assign(logged=np.log(TRIAL["months"]))
    sums = data.groupby("a")[["events", "months"]].sum()
    for options in ({"exposure": "months"}, {"offset": "logged"}):
        results = getattr(model(data, "events ~ a", treatment="a", link="log", **options), method)()
        table = results.average_outcome()
        assert_allclose(table["mean"], sums["events"] / sums["months"], rtol=0.01)
        assert_allclose(table["std_err"], np.sqrt(sums["events"]) / sums["months"], rtol=0.2)
        assert_allclose(table["mean"][1] / table["mean"][0], results.average_effect()["effect"])


@pytest.mark.parametrize("method", ["fit", "fit_adaptive"])
@pytest.mark.parametrize("kind", ["arms", "dose", "count"])
def test_the_means_are_those_that_the_effect_compares(kind, method):
    built = getattr(simulation, kind)(100, rng=0).model()
    results = built.fit(pen_wt=0) if method == "fit" else built.fit_adaptive(flexible=False)
    scale = np.log if kind == "count" else np.asarray
    for by, count in ((None, 1), ("l1", 2)):
        base, *others = scale(results.average_outcome(by)["mean"].to_numpy()).reshape(-1, count)
        assert_allclose(np.ravel(others - base), scale(results.average_effect(by)["effect"]))


def test_the_means_of_a_dose():
    data = simulation.dose(100, rng=0).data
    table = model(data, "y ~ a + l2", treatment="a").fit_adaptive().average_outcome()
    assert list(table.index) == ["as given", "one unit more"]
    assert_allclose(table.iloc[0, :2], ratio_of_sums(data, data["y"], 1), rtol=0.02)
    curved = model(data, "y ~ a + I(a ** 2) + l2", treatment="a").fit_adaptive()
    with pytest.raises(ValueError, match="compare="):
        curved.average_outcome()
    means = curved.average_outcome(compare=(5, 3))["mean"]
    assert list(means.index) == [3, 5]
    assert_allclose(means[5] - means[3], curved.average_effect(compare=(5, 3))["effect"])


def test_the_interval_of_a_risk_stays_within_0_and_1():
    data = trial(60, 1)
    data["y"] = np.where(data["id"] < 2, 1 - data["a"], data["a"])
    table = plain(data).average_outcome()
    assert_allclose(table["mean"], [1 / 30, 29 / 30])
    assert (table["lower"][0], table["upper"][1]) == (0, 1)
    assert table["upper"][0] > 0.09 and table["lower"][1] < 0.91
    assert plain(data.assign(y=2 * data["y"])).average_outcome()["lower"][0] < 0


def test_the_rows_of_a_subgroup_table_are_average_effects():
    results = plain(formula="y ~ a * sex + age")
    table = results.subgroup_table(["site", "sex", "age"], alpha=0.1)
    assert table.index.names == ["variable", "subgroup"]
    for name in ("site", "sex"):
        assert_allclose(table.loc[name, COLUMNS], results.average_effect(name, alpha=0.1)[COLUMNS])
    assert list(table.loc["age", "n_subjects"]) == [80, 80, 80]
    difference = results.average_effect("sex", contrast=True)
    assert_allclose(table.loc["sex", "interaction_pvalue"], difference["pvalue"].item())
    assert results.subgroup_table(TRIAL["site"]).equals(results.subgroup_table(["site"]))


def test_a_number_with_few_values_or_a_factor_keeps_its_levels():
    data = TRIAL.assign(few=TRIAL["id"] // 20, many=TRIAL["id"] // 16)
    assert len(plain(data).subgroup_table(["few", "many"])) == 12 + 3
    assert len(plain(data, "y ~ a + C(many)").subgroup_table("many")) == 15


@pytest.mark.parametrize("arms", [2, 3])
def test_the_interaction_test_is_the_wald_test_of_a_regression(arms):
    data = trial(360, arms=arms)
    data["y"] += 0.4 * (data["site"] == "B") * (data["a"] == 1)
    results = plain(data, "y ~ C(a) * site", propensity_scores=None)
    found = results.subgroup_table("site")["interaction_pvalue"]
    robust = {"groups": data["id"], "use_correction": False}
    ols = smf.ols("y ~ C(a) * site", data).fit(cov_type="cluster", cov_kwds=robust)
    products = np.eye(len(ols.params))[[":" in name for name in ols.params.index]]
    wald = ols.wald_test(products, scalar=True)
    # The effective number of subjects is under 360, and the p-value is above that of so many.
    count, statistic = len(products), wald.statistic
    least, most = (
        stats.f.sf(statistic * (n - count + 1) / (n * count), count, n - count + 1)
        for n in (359, 150)
    )
    assert found.nunique() == 1 and least - 1e-9 <= found.iloc[0] < most


def test_the_joint_test_is_hotellings_for_the_means_of_a_few_units():
    draws = np.random.default_rng(0).uniform(-0.6, 1, (3, 12))
    means = draws.mean(axis=1)
    influences = Partitions([(draws - means[:, None]) / np.sqrt(12 * 11)])
    squared = 12 * means @ np.linalg.solve(np.cov(draws), means)
    found = zero_test([Estimates(means, influences, np.zeros((3, 4)), 12)])
    assert_allclose(found, stats.f.sf(squared * 9 / (3 * 11), 3, 9))


def test_the_joint_test_counts_the_subjects_behind_each_value():
    """Each of two values rests on 12 subjects with the kurtosis of a normal, and 76 say nothing."""
    influences = np.hstack([np.kron(np.eye(2), [0.5, -0.5] * 2 + [0] * 8), np.zeros((2, 76))])
    found = zero_test([Estimates(np.array([1.0, 2.0]), Partitions([influences]), np.zeros(2), 100)])
    steady_as = 2 * 4 / (2 * 3 / 12)  # q (q + 2) over each value's kurtosis per subject
    assert_allclose(found, stats.f.sf(5 * (steady_as - 1) / (2 * steady_as), 2, steady_as - 1))


def test_a_thin_subgroup_is_left_out_of_the_test():
    data = TRIAL.assign(group=TRIAL["sex"].map({0: "m", 1: "f"}).mask(TRIAL["id"] < 4, "x"))
    with pytest.warns(SparseModifierWarning, match="'x'"):
        table = plain(data).subgroup_table("group").loc["group"]
    assert table.loc["x", COLUMNS].isna().all() and table.loc["x", "n_subjects"] == 4
    gap = np.diff(table["effect"][:2]) / np.linalg.norm(table["std_err"][:2])
    assert_allclose(table["interaction_pvalue"], 2 * stats.norm.sf(abs(gap.item())), atol=0.01)
    alone = plain(data.assign(one=1)).subgroup_table("one")
    assert alone["interaction_pvalue"].isna().all() and "'one'" in alone.attrs["remarks"][0]


def test_an_arm_without_events_spoils_only_its_own_subgroup():
    data = TRIAL.assign(events=TRIAL["events"].mask((TRIAL["site"] == "C") & (TRIAL["a"] == 1), 0))
    results = plain(data, "events ~ a + age", link="log")
    with pytest.warns(SparseModifierWarning, match="some events"):
        effects, means = results.subgroup_table("site"), results.average_outcome("site")
    assert list(effects["effect"].isna()) == [False, False, True]
    assert list(means["mean"].isna()) == [False, False, True] * 2
    assert effects["interaction_pvalue"].iloc[0] > 0.01


@pytest.mark.parametrize(
    ("by", "message"),
    [([], "at least one"), (["sex", "sex"], "twice"), ("a", "treatment"), ("gap", "missing in 3")],
)
def test_columns_that_give_no_subgroups(by, message):
    with pytest.raises(ValueError, match=message):
        plain(TRIAL.assign(gap=TRIAL["sex"].mask(TRIAL["id"] == 0))).subgroup_table(by)


@pytest.mark.parametrize("weights", [None, "w"])
def test_over_subjects_is_the_difference_of_the_subjects_means(weights):
    data = TRIAL[(TRIAL["sex"] == 1) | (TRIAL["visit"] == 0)]
    data = data.assign(y=data["y"] + 2 * data["a"] * data["sex"])
    results = plain(data, "y ~ a * sex", propensity_scores=None, weights=weights, dropout=False)
    means = data.groupby("id")[["y", "a", "sex", "w"]].mean()
    means = means.reset_index().assign(visit=0)
    expected = plain(means, "y ~ a * sex", propensity_scores=None, weights=weights).average_effect()
    found = results.average_effect(over="subjects")
    assert_allclose(found[COLUMNS[:2]], expected[COLUMNS[:2]], rtol=1e-6)
    assert results.average_effect()["effect"].item() > found["effect"].item() + 0.4
    assert_allclose(results.sensitivity(over="subjects")["effect"], found["effect"])
    by_visit = results.average_effect("visit", over="subjects")
    assert_allclose(by_visit, results.average_effect("visit"))


@pytest.mark.parametrize("method", ["fit", "fit_adaptive"])
def test_over_subjects_for_a_dose(method):
    data = simulation.dose(600, rng=0, scenario=3).data.query("l1 == 1 or visit == 0")
    built = model(data, "y ~ a * l1 + l2 + I(l3 ** 2)", treatment="a", dropout=False)
    found = getattr(built, method)().average_effect(over="subjects").iloc[0]
    truth = (0.5 - 0.25 * data["l1"] + 0.2 * data["l2"]).groupby(data["id"]).mean().mean()
    assert abs(found["effect"] - truth) < 2 * found["std_err"] < 0.11


def _answers(results):
    return [
        results.average_outcome(),
        results.average_outcome("visit"),
        results.subgroup_table(["site", "age"]),
        results.average_effect(over="subjects"),
    ]


def test_identical_imputations_and_dask_give_the_same_tables():
    dd = pytest.importorskip("dask.dataframe")
    data, formula = TRIAL.drop(index=range(1, 300, 3)), "y ~ a * sex + age"
    options = {"time": "visit", "treatment": "a", "propensity_scores": 0.5}
    pooled = fit_imputed(formula, "id", [data, data], **options)
    lazy = model(dd.from_pandas(data, 3), formula, **options).fit_adaptive()
    expected = _answers(model(data, formula, **options).fit_adaptive())
    for results in (pooled, lazy):
        for found, table in zip(_answers(results), expected, strict=True):
            pd.testing.assert_frame_equal(found[table.columns], table, rtol=1e-5)


def test_imputations_are_pooled_by_rubins_rules():
    rng = np.random.default_rng(1)
    options = {"time": "visit", "treatment": "a", "propensity_scores": 0.5}
    data = TRIAL.assign(y=TRIAL["y"] + TRIAL["sex"] * (1 + TRIAL["a"] / 2))
    flips = (rng.random((4, 240)) < 0.1)[:, data["id"]]
    frames = [data.assign(sex=data["sex"] ^ flip) for flip in flips]
    pooled = fit_imputed("y ~ a * sex", "id", frames, **options)
    each = [
        model(f, "y ~ a * sex", **options).fit_adaptive().average_outcome("sex") for f in frames
    ]
    means, errors = (np.array([table[k] for table in each]) for k in ("mean", "std_err"))
    total = np.mean(errors**2, axis=0) + 1.25 * means.var(axis=0, ddof=1)
    assert_allclose(
        pooled.average_outcome("sex")[["mean", "std_err"]].T, [means.mean(0), total**0.5]
    )
    difference = pooled.average_effect("sex", contrast=True)["pvalue"].item()
    assert_allclose(pooled.subgroup_table("sex")["interaction_pvalue"], difference)
