"""What the data are taken to be, and the answers that depend on it."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit
from statsmodels.duration.survfunc import CumIncidenceRight

from penalizedg import SNMMPenalizedG, add_lags, compare_cov_structs

from ..courses.common import assert_errors_are_derivatives
from .common import cohort, grid, imputed, model, sample, until

COHORT, RISK = cohort(1500), "y ~ a + u"


def risks(data, strategy=None, **options):
    found = model(data, RISK, **options).fit(0).compare_strategies({"s": strategy}, 5)
    return found.means.loc["s"]


def said(value):
    return " ".join(str(value).split())


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("switching", "y is measured repeatedly; a can change at any visit"),
        ("starting", "a changes at most once, and never back"),
        ("trial", "a is assigned once, and kept"),
        ("event", "y is an event that ends follow-up"),
        ("deaths", "until a death in dead"),
        ("trends", "Assumes parallel trends"),
    ],
)
def test_the_summary_and_the_report_say_what_the_study_is(kind, words):
    data, options = sample(kind, 0)
    results = (built := model(data, **options)).fit_adaptive()
    assert words in said(results.summary()) and words in results.report().as_html()
    assert (
        repr(results.study) == repr(built.study) == repr(pickle.loads(pickle.dumps(results)).study)
    )
    assert "150 subjects had up to 5 visits, on a schedule that all share" in said(built.study)


def test_a_name_stays_text_in_a_notebook():
    data = grid(50, 3)[1].rename(columns={"y": "<b>"})
    assert "&lt;b&gt;" in model(data, 'Q("<b>") ~ a + x').study._repr_html_()


def test_a_lag_does_not_jump_a_skipped_visit():
    rng, data = grid(2000, 6)
    data["y"] += 2 * data.groupby("id").a.shift(fill_value=0)
    lag = (
        model(data[rng.random(len(data)) > 0.35]).fit(0).delayed_effects(1).average_effect().loc[1]
    )
    assert abs(lag.effect - 2) < 3 * lag.std_err < 0.25


def test_a_visit_that_the_subset_leaves_out_for_everyone_still_breaks_a_run():
    data = grid(200, 5)[1]
    found = model(data, subset=data.visit != 2).fit(0).delayed_effects(1).average_effect()
    assert found.n_treated[1] == data.query("visit in (0, 3)").a.sum()


def trial(n_subjects=600):
    """The effect is 0 at the first visit and 1 later, and a third miss the first."""
    rng, data = grid(n_subjects, 4)
    data = data.assign(a=data.id % 2).eval("y = a * (visit > 0) + 0.2 * noise")
    return rng, data, (data.visit == 0) & (data.id % 3 == 0)


TIMES = {
    "numbers": lambda d, rng: d.visit,
    "uneven weeks": lambda d, rng: np.array([2, 4, 8, 20])[d.visit],
    "days in windows": lambda d, rng: 28 * (1 + d.visit) + rng.integers(-3, 4, len(d)),
    "labels": lambda d, rng: "V" + (d.visit + 1).astype(str),
}


@pytest.mark.parametrize("times", TIMES)
def test_those_who_miss_the_first_visit_keep_their_numbers(times):
    rng, data, missed = trial()
    results = model(data.assign(visit=TIMES[times](data, rng))[~missed], "y ~ a").fit(0)
    assert results.attrition_table().loc[1, ["seen", "missed"]].to_numpy().tolist() == [
        [200, 100],
        *[[300, 0]] * 3,
    ]
    effects = results.compare_strategies({"no": 0, "yes": 1}, 4).effects.effect
    assert_allclose(effects, [0, 1, 1, 1], atol=0.07)


def test_on_a_calendar_only_a_blank_row_shows_a_missed_first_visit():
    _, data, missed = trial()
    data["visit"] = pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * data.visit, "D")
    entered, blank = (
        model(each, "y ~ a").fit(0).attrition_table().loc[1]
        for each in (data[~missed], data.assign(y=data.y.mask(missed)))
    )
    assert entered.seen.tolist() == [300, 300, 300, 200] and not entered.missed.any()
    assert blank.missed.tolist() == [100, 0, 0, 0]


def test_entries_that_are_spread_out_are_not_missed_visits():
    data = grid(300, 4)[1].eval("visit = visit + id % 5")
    assert model(data).fit(0).attrition_table().seen.tolist() == [300] * 4


def test_an_extra_visit_renumbers_no_other():
    data = grid(100, 4)[1]
    extra = pd.concat([data, data[:1].assign(visit=0.4)], ignore_index=True)
    assert model(extra).fit(0).attrition_table().seen.tolist() == [100] * 4


def test_ordered_visits_keep_their_labels():
    data, labels = grid(50, 3)[1], ["start", "middle", "end"]
    data["visit"] = pd.Categorical.from_codes(data.visit, labels, ordered=True)
    assert model(data).fit(0).attrition_table().index.tolist() == labels


@pytest.mark.parametrize("form", ["Q{q}{year}", "Q{q}{short}", "M{q}{year}"])
def test_times_with_the_year_last_are_refused(form):
    data = grid(50, 8)[1]
    data["visit"] = [
        form.format(q=v % 4 + 1, year=2010 + v // 4, short=10 + v // 4) for v in data.visit
    ]
    with pytest.raises(ValueError, match="'visit' seems to have the year last"):
        model(data)


@pytest.mark.parametrize("lacking", ["u", "a", "w", "visit"])
def test_an_event_in_a_dropped_row_still_counts(lacking):
    data, ends = COHORT.assign(w=1.0), COHORT.groupby("id").last()
    data[lacking] = data[lacking].mask((data.y == 1) & (data.id % 2 == 0))
    found = risks(data, weights="w", missing="drop", dropout=False)
    curve = sm.SurvfuncRight(ends.visit, ends.y)
    assert_allclose(found["mean"], 1 - curve.surv_prob)
    assert_allclose(found.std_err, curve.surv_prob_se, rtol=1e-6)


@pytest.mark.parametrize("link", ["identity", "log"])
@pytest.mark.parametrize("gaps", ["by chance", "at events", "in whole subjects"])
def test_risks_under_a_strategy_allow_for_incomplete_rows(gaps, link):
    data, rng = cohort(20_000), np.random.default_rng(1)
    blank = {
        "by chance": rng.random(len(data)) < 0.2,
        "at events": rng.random(len(data)) < 0.05 + 0.45 * data.y,
        "in whole subjects": data.id % 4 == 0,
    }[gaps]
    found = risks(data.assign(u=data.u.mask(blank)), 0, link=link)
    assert np.all(np.abs(found["mean"] - (1 - 0.87**found.index)) < 3 * found.std_err)
    assert found.std_err.max() < 0.015


def test_a_blank_outcome_beside_a_death_is_no_event():
    data = cohort(1500, competing=0.1)
    ends, blank = data.groupby("id").last(), data.assign(y=data.y.mask(data.dead))
    expected = CumIncidenceRight(ends.visit, ends.y + 2 * ends.dead).cinc[0]
    assert_allclose(risks(blank, death="dead")["mean"], expected)
    assert_frame_equal(risks(blank, 0, death="dead"), risks(data, 0, death="dead"))
    nothing = blank.assign(u=data.u.mask(data.dead), a=data.a.mask(data.dead))
    assert_allclose(risks(nothing, death="dead")["mean"], expected)


def test_someone_who_dies_before_any_outcome_adds_nothing_to_a_total():
    data = grid(300, 3)[1].eval("y = y + 10").eval("dead = id < 60")
    data = data.assign(y=data.y.mask(data.dead))[~data.dead | (data.visit == 0)]
    results = model(data, death="dead").fit(0)
    found = results.compare_strategies({"given": None}, 3, total=True).means["mean"]
    assert_allclose(found, data.groupby("visit").y.sum().cumsum() / 300)
    assert results.attrition_table().dead.tolist() == [60] * 3


def carried(data):
    every = pd.MultiIndex.from_product([data.id.unique(), range(5)], names=["id", "visit"])
    return data.set_index(["id", "visit"]).reindex(every).ffill().reset_index()


def strays(data, count):
    early = data[(data.y == 1) & (data.visit < 4)][:count]
    return pd.concat([data, early.assign(visit=early.visit + 1, y=0)], ignore_index=True)


@pytest.mark.parametrize("near", [carried, lambda data: strays(data, 3)], ids=["carried", "stray"])
def test_rows_after_an_event_do_not_change_the_question(near):
    data = near(COHORT)
    assert_frame_equal(risks(data, 0), risks(COHORT, 0))
    results = model(data, RISK).fit(0)
    assert results.sample_flow().rows["after the event"] == len(data) - len(COHORT)
    assert f"{len(data) - len(COHORT):,} after the event" in said(results.summary())
    assert model(data, RISK, outcome_type="repeated", dropout=False).fit(0).nobs == len(data)


def test_where_many_return_from_an_event_the_caller_decides():
    data = strays(COHORT, 40)
    with pytest.raises(ValueError, match="40 of the .* outcome_type='event'"):
        model(data, RISK)
    assert_frame_equal(risks(data, outcome_type="event"), risks(COHORT))


@pytest.mark.parametrize(("coded", "advice"), [("y + 1", "y == 2"), ("1 - y", "y == 0")])
def test_an_event_that_is_coded_otherwise_is_refused_with_advice_that_works(coded, advice):
    data = COHORT.eval(f"y = {coded}")
    with pytest.raises(ValueError, match=rf"1, as in I\({advice}\)"):
        model(data, RISK)
    results = model(data, f"I({advice}) ~ a + u").fit(0)
    assert_allclose(results.compare_strategies({"s": 0}, 5).means["mean"], risks(COHORT, 0)["mean"])
    assert "measured repeatedly" in repr(model(data, RISK, outcome_type="repeated").study)


@pytest.mark.parametrize(("onset", "stays"), [(0.02, 0.02), (0.1, 0.95), (0.5, 0.5), (0.98, 0.98)])
def test_an_outcome_that_comes_and_goes_is_no_ending(onset, stays):
    for seed in range(5):
        rng, data = grid(200, 5, seed)
        states = np.zeros((200, 5), dtype=int)
        for visit in range(5):
            states[:, visit] = rng.random(200) < np.where(states[:, visit - 1], stays, onset)
        data = until(data.assign(y=states.ravel()), rng.random(len(data)) < 0.15)
        assert "measured repeatedly" in repr(model(data).study)


def test_outcome_type_is_checked():
    with pytest.raises(ValueError, match="outcome_type must be one of"):
        model(COHORT, RISK, outcome_type="survival")
    with pytest.raises(ValueError, match="must be 0 and 1"):
        model(COHORT, "x ~ a", outcome_type="event")


def test_arrays_dask_imputation_and_a_file_read_the_same_study():
    data = carried(cohort(600))
    data["x"] = data.x.mask(data.index % 7 == 0)
    results = model(data).fit_adaptive(flexible=False)
    columns = {"treatment": data.a, "time": data.visit}
    others = [
        SNMMPenalizedG(data.y, data[["x", "b"]], data.id, **columns).fit_adaptive(flexible=False),
        model(dd.from_pandas(data, npartitions=2)).fit_adaptive(flexible=False),
        pickle.loads(pickle.dumps(results)),
        imputed(data),
    ]
    for other in others:
        assert repr(other.study) == repr(results.study)
        tables = (each.compare_strategies({"given": None}, 5).means for each in (other, results))
        assert_allclose(*(table[["mean", "std_err"]] for table in tables), rtol=1e-6)


def test_a_ratio_of_risks_waits_for_the_first_event():
    data = COHORT[~COHORT.id.isin(COHORT.query("visit == 0 and y == 1").id)]
    found = model(data, RISK, link="log").fit(0).compare_strategies({"no": 0, "yes": 1}, 3)
    assert found.effects[["effect", "pvalue"]].isna().all(axis=1).tolist() == [True, False, False]
    assert "no ratio at a visit" in said(found.summary())


def test_those_without_any_outcome_are_weighted_for():
    rng, data = grid(2000, 1)
    data = data.assign(a=data.id % 2).eval("y = a * (1 + x) + noise")
    data["seen"] = 1 * (rng.random(2000) > expit(data.a * data.x - 0.7))
    data["w"] = 1 / smf.logit("seen ~ a * x", data).fit(disp=0).predict()
    data["y"] = data.y.where(data.seen == 1)
    found, expected = (
        model(data, "y ~ a * x", propensity_scores=0.5, **each).fit(0)
        for each in ({"dropout": "a * x"}, {"weights": "w"})
    )
    assert_allclose(found.params, expected.params, rtol=1e-6)
    assert found.nobs == len(found.resid) == found.n_subjects == data.seen.sum()
    assert found.attrition_table().lost.sum() == 2000 - data.seen.sum()


def test_a_blank_outcome_is_weighted_for_by_its_own_row():
    rng, data = grid(1000, 4)
    data["seen"] = 1 * (rng.random(len(data)) > expit(data.x - 1.2))
    data["w"] = 1 / smf.logit("seen ~ x + C(visit)", data).fit(disp=0).predict()
    data["y"] = data.y.where(data.seen == 1)
    found, expected = (model(data, **each).fit(0) for each in ({"dropout": "x"}, {"weights": "w"}))
    assert_allclose(found.params, expected.params, rtol=1e-6)


def test_a_missed_first_visit_is_weighted_for_by_the_baseline():
    rng, data = grid(1000, 2)
    data = data[(data.visit == 1) | (rng.random(len(data)) > 0.1 + 0.5 * data.b)]
    first = data.query("visit == 0").groupby("b").size() / data.groupby("b").id.nunique()
    data = data.assign(w=np.where(data.visit == 0, 1 / first[data.b], 1))
    found, expected = (model(data, **o).fit(0) for o in ({"dropout": "b + x"}, {"weights": "w"}))
    assert_allclose(found.params, expected.params, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
@pytest.mark.parametrize("case", ["incomplete", "incomplete and lost", "blank", "never seen"])
def test_the_errors_allow_for_each_of_those_chances(case):
    rng, data = grid(400, 4)
    if case.startswith("incomplete"):
        data = cohort(1200, 4).eval("x = x + u")
        data["x"] = data.x.mask(rng.random(len(data)) < 0.1 + 0.3 * data.y)
    elif case == "blank":
        data["y"] = data.y.mask(rng.random(len(data)) < expit(data.x - 1.5))
    else:
        data["y"] = data.y.mask(data.id % 7 <= data.b)
        data = data[(data.visit > 0) | (data.id % 5 > 0)]
    if case != "incomplete":
        data = until(data, rng.random(len(data)) < 0.1)

    def table(data, **options):
        if "u" in data:  # a risk takes the propensity as given, as it does any covariate
            options["propensity_scores"] = 0.3 + 0.4 * data.u
        dropout = case != "incomplete" and "x + b"
        results = model(data, dropout=dropout, missing="drop", **options).fit(0)
        means = results.compare_strategies({"low": "x < 0.5"}, 3, total=True).means
        return pd.concat([means, results.average_effect().rename(columns={"effect": "mean"})])

    assert_errors_are_derivatives(data, table, "mean")


def test_effects_by_visit_skip_one_without_outcomes_beside_dropout():
    rng, data, _ = trial()
    data = until(data.assign(y=data.y.mask(data.visit == 2)), rng.random(len(data)) < 0.1)
    results = model(data, "y ~ a * C(visit)", propensity_scores=0.5, dropout=True).fit(0)
    assert_allclose(results.average_effect("visit").effect[[0, 1, 3]], [0, 1, 1], atol=0.07)


def test_a_visit_that_an_arm_was_never_due_at_is_not_a_loss():
    data = trial()[1].query("visit < 3 + a")
    table = model(data, "y ~ a", dropout=True).fit(0).attrition_table()
    assert table.loc[(0, 3)].finished == 300 and not table.lost.any()


def test_each_subject_counts_alike_beside_deaths_and_dropout():
    rng, data = grid(4000, 6)
    data = data.eval("y = x + a * (1 + 4 * b) + noise")
    data["dead"] = rng.random(len(data)) < np.where(data.b, 0.45, 0.01)
    data = until(data, data.dead | (rng.random(len(data)) < 0.01))
    row = model(data, death="dead", dropout=True).fit(0).average_effect(over="subjects").iloc[0]
    assert abs(row.effect - 3) < 3 * row.std_err < 0.2


def test_no_answer_depends_on_a_lags_name():
    rng, data = grid(150, 4)
    data["x"] = data.x.mask(rng.random(len(data)) < 0.1)
    data["y"] = data.y.mask(rng.random(len(data)) < 0.1)
    data = add_lags(data, ["x", "y"], groups="id", time="visit")
    # The second frame also has a column that is called a lag, and is none.
    renamed = data.rename(columns={"x_lag1": "p", "y_lag1": "q", "x": "noise_lag1"})
    found, expected = (
        imputed(each, formula)
        for each, formula in (
            (renamed, "y ~ a + noise_lag1 + p + q"),
            (data, "y ~ a + x + x_lag1 + y_lag1"),
        )
    )
    assert found.nobs == expected.nobs == (data.y.notna() & data.y_lag1.notna()).sum()
    assert_allclose(found.params, expected.params)


def test_the_treatment_is_not_guessed_against_the_formula():
    data = grid(100, 3)[1]
    with pytest.raises(ValueError, match="treatment='a', or treatment='b'"):
        model(data, "y ~ a * b + b * x", treatment=None)
    for formula in ("y ~ (b + x) * a", "y ~ b + x + a + a:b + a:x"):
        assert model(data, formula, treatment=None).study.pattern.name == "a"


def test_the_time_until_an_event_is_refused_as_a_visits_time():
    rng, data = grid(2000, 1)
    death = rng.exponential(1 / (0.15 * 0.6**data.a))
    data = data.assign(visit=np.minimum(death, 6), y=1 * (death < 6))
    with pytest.raises(ValueError, match=r"Write Surv\(visit, y\) .* leave time= out"):
        model(data, "y ~ a + x", link="log")
    row = model(data, "Surv(visit, y) ~ a + x", time=None).fit_adaptive().average_effect().iloc[0]
    assert row.lower < 0.6 < row.upper < 0.75


def test_parallel_trends_has_no_structure_to_choose():
    data, options = sample("trends", 0)
    with pytest.raises(ValueError, match="parallel_trends.*always uses independence"):
        compare_cov_structs(model(data, **options))
