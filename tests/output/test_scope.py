"""A report says which effect it gives, and accounts for every row."""

import html
import re

import numpy as np
import pytest

from penalizedg import fit_imputed, simulation
from penalizedg._output.report import _balance_count

from ..effects.test_trial_tables import plain, trial
from ..helpers import model
from .test_words import cohort, opening, said


@pytest.fixture(autouse=True)
def captions_only(monkeypatch):
    monkeypatch.setattr("penalizedg._output.report._figure", lambda draw, caption: caption)


def page(results, **options):
    return html.unescape(results.report(**options).as_html())


def adaptive(data, formula="y ~ a * x", **options):
    return model(data, formula, **options).fit_adaptive(flexible=False)


def until_an_event():
    data = cohort(300)
    data["y"] = 1 * (np.random.default_rng(2).random(len(data)) < 0.15)
    return data[data.groupby("id")["y"].cumsum() == data["y"]]


def measured_at_the_end():
    data = cohort(200, 2)
    return data.assign(y=data["y"].where(data["visit"] == 1))


@pytest.mark.parametrize("never_stops", [False, True])
def test_rows_used_and_dropped_add_up_under_parallel_trends(never_stops):
    data = cohort(200)
    if never_stops:
        data["a"] = (data["a"] * (data["visit"] > 0)).groupby(data["id"]).cummax()
    data.loc[3, "y"] = np.nan
    results = adaptive(data, assume="parallel_trends")
    header, reasons = re.findall(r"Rows dropped: (\d+(?= Structure)|[^.]*)", said(results))
    assert int(header) == len(data) - results.nobs == sum(map(int, re.findall(r"\d+", reasons)))
    assert "serve only as history" in results.report().methods
    assert ("treated visits of" in opening(results)) == never_stops


def test_subgroups_under_parallel_trends_are_said_to_be_among_the_treated():
    data = cohort(200)
    results = adaptive(data.eval("y = y + 2 * a * x"), assume="parallel_trends")
    assert "Average effect among the treated, in subgroups" in page(results)
    assert "previous(x) is x at the visit before" in page(results)


def test_an_ending_event_has_risks_per_visit():
    results, labels = adaptive(until_an_event()), {"y": "Stroke"}
    assert "changed the per-visit risk of Stroke by" in opening(results, labels=labels)
    text = page(results, labels=labels)
    assert "Per-visit risk of Stroke under" in text and "discrete-time hazard" in text
    assert "Stroke is an event" in text and "'y'" not in str(results.summary(labels=labels))
    assert "Mean visits without the event, of 2" in said(
        results.compare_strategies({"no": 0}, visits=2)
    )


def test_a_final_outcome_is_not_taken_for_the_effect_of_the_course():
    results = adaptive(measured_at_the_end())
    assert "not of the whole course" in opening(results)
    assert "at which the outcome was measured" in results.report().methods
    gaps, assigned_once = cohort(200), trial()
    gaps["y"] = gaps["y"].mask(gaps.index % 9 == 0)
    assigned_once["y"] = assigned_once["y"].where(assigned_once["visit"] == 2)
    assert "whole course" not in page(adaptive(gaps)) + page(plain(assigned_once))


def test_strategies_at_a_single_visit_are_not_drawn_over_each_other():
    results = adaptive(measured_at_the_end())
    found = results.compare_strategies({"never": 0, "always": 1}, visits=2)
    (ax,) = found.plot().axes
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["never", "always"]
    assert list(ax.lines[0].get_xdata()) == list(found.means["mean"])
    assert "after 2 visits" in ax.get_xlabel() and "ended in an event" not in said(found)


def test_the_finding_names_deaths_clusters_and_imputation():
    data = trial()
    data = data[(data["id"] % 7 > 0) | (data["visit"] < 2)]
    data = data.assign(died=(data["id"] % 7 == 0) & (data["visit"] == 1))
    text = opening(plain(data, death="died", cluster="clinic"))
    assert "240 subjects in 20 clusters" in text and "who were alive at each visit" in text
    data = cohort(100, 2)
    data["x"] = data["x"].mask(data.index % 10 == 0)
    results = fit_imputed("y ~ a * x", "id", data, time="visit", rng=0)
    assert "imputed values as missing at random" in opening(results)
    assert page(results).index("fraction of missing information") < page(results).index("Modifiers")


def test_terms_that_few_clusters_have_no_room_for_are_not_called_redundant():
    data = trial().eval("a = clinic % 2")
    formula = "y ~ a + age + sex + w + months + site"
    results = model(data, formula, cluster="clinic", treatment="a").fit_adaptive()
    assert "only a constant" in said(results) and "Redundant" not in said(results)
    assert "The propensity is the same in every row" in page(results)


def test_notes_fit_the_model_that_was_selected():
    text = page(adaptive(cohort(200)))
    assert "gives everyone the same effect" in text and "selected modifier at 0" not in text
    text = page(simulation.count(200, rng=0).model().fit_adaptive(flexible=False))
    assert "not shown are at their means" in text and text.count("Effects are ratios") == 1
    assert text.index("Effects are ratios") < text.index("<h2>Modifiers")


def test_a_negative_cut_cannot_lose_its_sign_at_the_end_of_a_line():
    data = cohort(300)
    data["y"] += 4 * (data["x"] > -0.7)
    report = model(data, "y ~ a * x").fit_adaptive().report()
    assert "at \N{MINUS SIGN}0." in report.methods and " at -" not in report.as_html()


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        ((20, 0, 11), "Of 20 terms checked, 11 are out"),
        ((9, 1, 0), "1 is balanced by construction.* none is out"),
        ((2, 2, 0), r"2 are balanced by construction[^.]*\.$"),
    ],
)
def test_the_count_of_balanced_terms_reads_as_a_sentence(counts, words):
    assert re.search(words, _balance_count(*counts))
