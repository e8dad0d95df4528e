"""What is printed says what the numbers say."""

import html
import io
import pickle
import re

import docx
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from penalizedg import PropensityScoreWarning, add_lags, summary_table, to_word
from penalizedg._output.decisions import _printed

from ..effects.test_trial_tables import TRIAL, plain, trial
from ..helpers import model

LABELS = {0: "Placebo", 1: "Drug", "a": "Arm", "sex": "Female", "A": "North & South"}


def cohort(n=400, visits=4, seed=0):
    data, rng = trial(n, visits, seed), np.random.default_rng(seed + 1)
    data["x"], data["k"] = rng.normal(size=len(data)), rng.integers(12, size=len(data))
    data["a"] = rng.binomial(1, expit(data["x"] / 2))
    return data.assign(y=data["x"] + rng.normal(size=len(data)))


def said(results):
    return " ".join(str(results.summary()).split())


def opening(results, **options):
    return html.unescape(re.search(r"</h1>\s*<p>(.*?)</p>", results.report(**options).as_html())[1])


def in_word(table, **options):
    to_word(table, file := io.BytesIO(), **options)
    return [[cell.text for cell in row.cells] for row in docx.Document(file).tables[0].rows]


@pytest.mark.parametrize("others", ["", " + x", " + x + x:day"])
@pytest.mark.parametrize(("start", "step"), [(0, 1), (2010, 1), (20240101, 1), (1.7e9, 86400)])
def test_the_printed_rule_decides_as_assign_does(start, step, others):
    data = cohort()
    data["day"], centred = start + step * data["k"], data["k"] - 5.3
    effect = centred / 2 + data["x"] * (bool(others) + centred * (":" in others) / 2)
    data["y"] += data["a"] * effect
    formula = f"y ~ a * (day{others.replace(' + x:day', '')}) + x"
    rule = model(data, formula).fit_adaptive(flexible=":" in others).treatment_rule()
    words = re.search("treat when (.*), otherwise", repr(rule))[1]
    assert (":" in words) == (":" in others)
    assert np.mean(data.eval(words.replace(":", " * ")) != rule.assign(data)) < 0.002


@pytest.mark.parametrize(
    ("cut", "width", "text"),
    [
        (4.99996, 11, "4.99996"),
        (5.0004, 11, "5.0004"),
        (0.123456, 6, "0.1235"),
        (20240701.48, 20000, "20240701.5"),
        (-61.27, 50, "-61.27"),
    ],
)
def test_a_printed_cut_never_lands_on_a_rounder_value(cut, width, text):
    assert _printed(cut, width) == text


def test_an_average_over_visits_is_not_called_one_over_subjects():
    data = TRIAL.query("sex == 1 or visit == 0")
    assert "On average over the 480 visits of 240 subjects" in opening(plain(data))


def test_the_headline_names_a_factor_by_its_variable():
    results = plain(TRIAL.assign(y=TRIAL["y"] + TRIAL["a"] * TRIAL["visit"]), "y ~ a * C(visit)")
    assert "differed by visit." in opening(results)
    assert "differed by Week." in opening(results, labels={"visit": "Week"})


def test_a_crossover_is_not_told_to_add_its_last_treatment():
    data = trial(60, 2).eval("a = (a + visit) % 2")
    options = {"treatment": "a", "cov_struct": "exchangeable"}
    text = said(model(data, "y ~ a + visit", **options).fit_adaptive())
    assert "crossover" in text and "add_lags" not in text and "in the average effect too" in text
    with pytest.warns(PropensityScoreWarning, match="crossover") as caught:
        model(data, "y ~ a + visit", weighting="sequential", **options).fit()
    assert "last treatment" not in str(caught[0].message)


@pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
def test_the_effect_of_starting_is_not_said_to_mix_the_later_visits():
    data = cohort(visits=6)
    data["a"] = (data["k"] < 2).groupby(data["id"]).cummax() * 1
    data = add_lags(data, "a", groups="id", time="visit")
    fits = (model(data, f, treatment="a").fit_adaptive() for f in ("y ~ a", "y ~ a + a_lag1"))
    mixed, starts = map(said, fits)
    assert "mixes" in mixed and "that of starting" in starts and "mixes" not in starts


@pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
def test_the_summary_says_why_the_average_is_not_the_coefficient():
    data, rng = cohort(1000), np.random.default_rng(5)
    chances = np.where(data["sex"], 0.05, 0.5)
    data["a"] = rng.binomial(1, chances)
    fits = [
        plain(data.assign(y=data["y"] + data["a"] * effect), propensity_scores=chances)
        for effect in (6 * data["sex"], 3)
    ]
    assert fits[0].average_effect()["effect"].item() > 2.5 > 1.5 > fits[0].params["a"]
    assert ["differs from the model's coefficient" in said(each) for each in fits] == [True, False]


def test_small_numbers_are_written_without_powers_of_ten():
    frame = pd.DataFrame({"after": [0.198, 0.003, -0.00041, 0.0]})
    assert [row[1] for row in in_word(frame)[1:]] == ["0.198", "0.003", "-0.00041", "0.000"]
    frame = pd.DataFrame({"effect": [0.198, -2e-5, 3e-9], "std_err": [0.0031, 0.05, 1e-9]})
    expected = [["0.1980", "0.0031"], ["0.000", "0.050"], ["3.00e-09", "1.00e-09"]]
    assert [row[1:] for row in in_word(frame)[1:]] == expected
    results = plain(TRIAL.assign(y=TRIAL["y"] / 1000))
    assert f"{results.bse['a']:.5f}" in said(results) and "0e-04 " not in said(results)
    assert said(pickle.loads(pickle.dumps(results))) == said(results)


def test_the_tables_of_a_trial_in_word_and_latex():
    results = plain(formula="y ~ a * sex")
    table = results.subgroup_table(["sex", "site"])
    head, *rows = in_word(table, labels=LABELS)
    names = ["Female: no", "Female: yes", "site: North & South", "site: B", "site: C"]
    assert [row[0] for row in rows] == names
    tests = [f"{p:.3f}" * (k in (0, 2)) for k, p in enumerate(table["interaction_pvalue"])]
    assert [row[head.index("interaction p")] for row in rows] == tests
    latex = summary_table(table, labels=LABELS).as_latex()
    assert r"site: North \& South & " in latex and latex.count(r"\midrule") == 2
    means = in_word(results.average_outcome("sex"), labels=LABELS)
    assert [row[0] for row in means[1:]] == ["Placebo, 0", "Placebo, 1", "Drug, 0", "Drug, 1"]
    runs = model(cohort(), "y ~ a + x").fit_adaptive().sustained_effects(2)
    assert [row[0] for row in in_word(runs, labels=LABELS)[1:]] == ["1", "2"]


def test_the_forest_plot_of_a_list_of_columns():
    results = plain(trial(arms=3), "y ~ C(a)", propensity_scores=None)
    table, ax = (
        results.subgroup_table(["site", "sex"]),
        results.plot_effects(["site", "sex"]).axes[0],
    )
    names = ["Average effect", "site: A", "site: B", "site: C", "sex: no", "sex: yes"]
    assert [tick.get_text() for tick in ax.get_yticklabels()] == names
    drawn = [container[0].get_xdata()[1:].astype(float) for container in ax.containers]
    assert_allclose(np.ravel(drawn), table["effect"])
    tests = {text.xy[1]: text.get_text() for text in ax.texts[1:]}
    pvalues = table["interaction_pvalue"].to_numpy()
    assert tests == {2: f"{pvalues[0]:.3f}", 4.5: f"{pvalues[3]:.3f}"}
    plt.close(ax.figure)


@pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
def test_a_rare_arm_shows_in_the_overlap_plot():
    data = cohort(1500)
    data["a"] = np.random.default_rng(3).binomial(1, expit(data["x"] - 4.5))
    ax = model(data, "y ~ a + x").fit_adaptive().plot_overlap().axes[0]
    treated, untreated = (abs(patch.get_data().values) for patch in ax.patches)
    assert_allclose([treated.sum(), untreated.sum()], 100)
    assert np.count_nonzero(treated) > 10 and ax.get_xscale() == "logit"
    plt.close(ax.figure)
