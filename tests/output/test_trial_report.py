"""The report of a trial reads as one."""

import html
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from penalizedg import fit_imputed

from ..effects.test_trial_tables import TRIAL, plain, trial
from ..helpers import model
from .test_words import LABELS, cohort, said


def read(results, **options):
    """The page's text, and its tables by title."""
    page, tables = results.report(**options).as_html(), {}
    for title, body in re.findall(r"<caption.*?>(.*?)</caption>(.*?)</table>", page, re.DOTALL):
        rows = (re.findall(r"<t[dh] .*?>(.*?)</t[dh]>", row) for row in body.split("</tr>")[:-1])
        tables[html.unescape(title)] = {name: cells for name, *cells in rows}
    return html.unescape(page), tables


def leaving():
    """Half of the treated with a high first outcome leave after it, and ten subjects die."""
    data = trial(400)
    first = data.groupby("id")["y"].transform("first")
    leaves = (data["a"] == 1) & (first > 11) & (data["w"] > 2) & (data["id"] >= 10)
    data["died"] = (data["id"] < 10) & (data["visit"] == 1)
    gone = (leaves & (data["visit"] > 0)) | ((data["id"] < 10) & (data["visit"] > 1))
    return data[~gone], leaves.sum() // 3


def test_a_trial_has_no_hidden_confounders_and_no_overlap():
    page, tables = read(plain(formula="y ~ a + C(visit) + age"), labels=LABELS)
    assert "confound" not in page and "<img" not in page and "balanced" not in page
    baseline = tables["Covariates by treatment, at each subject's first visit"]
    assert list(baseline) == ["", "Subjects", "age, mean (SD)"]
    assert baseline["Subjects"][:3] == ["240", "120", "120"]
    means = tables["Mean of y under each treatment"]
    by_arm = TRIAL.groupby(["a", "visit"])["y"].mean().unstack()
    found = [float(means[arm][0]) for arm in ("Placebo", "Drug")]
    assert_allclose(found, by_arm.mean(axis=1), atol=0.02)
    _, *rows = tables["Mean of y at each visit, with 95% intervals"].values()
    assert_allclose([[float(cell.split()[0]) for cell in row] for row in rows], by_arm.T, atol=0.03)
    _, *rows = tables["Effect at each visit (Arm: Drug vs Placebo)"].values()
    assert_allclose([float(row[0]) for row in rows], by_arm.diff().loc[1], atol=0.03)


def test_a_cohort_keeps_its_checks_and_varying_known_chances_their_plot():
    data = cohort()
    page, tables = read(model(data, "y ~ a + x + visit").fit_adaptive())
    assert "hidden confounder" in page and "<img" in page and "at each visit" not in page
    assert "visit, mean (SD)" in tables["Covariates by treatment, over all rows used"]
    page, _ = read(plain(data, "y ~ a + x", propensity_scores=1 / (1 + np.exp(-data["x"] / 2))))
    assert "confound" not in page and "<img" in page


@pytest.mark.parametrize("is_imputed", [False, True])
def test_dropout_and_deaths_are_counted_and_described(is_imputed):
    (data, lost), formula = leaving(), "y ~ a + C(visit) + sex"
    options = {"treatment": "a", "propensity_scores": 0.5, "dropout": True, "death": "died"}
    if is_imputed:
        results = fit_imputed(formula, "id", [data, data], time="visit", **options)
    else:
        results = model(data, formula, **options).fit_adaptive()
    page, tables = read(results, labels=LABELS)
    counts = tables["Subjects at each visit"]
    assert counts[""] == ["Seen", "Lost", "Dead"]
    assert counts["Placebo, visit 2"] == ["195", "0", "5"]
    assert counts["Drug, visit 2"] == [str(195 - lost), str(lost), "5"]
    for text in (said(results), results.report().methods):
        assert "weighted for dropout" in text and "who were then alive" in text
        assert "taken as known. The probability" not in text
    assert page.count("Visits were weighted for dropout") == 1


def test_with_weights_for_dropout_each_subject_already_counts_alike():
    results = plain(leaving()[0].query("id >= 10"), "y ~ a * visit + sex", dropout=True)
    assert_allclose(results.average_effect(over="subjects"), results.average_effect())


def test_many_visits_are_thinned():
    _, tables = read(plain(trial(40, 30)))
    names = list(tables["Subjects at each visit"])
    assert len(names) == 25 and names[12] == "no a, visit 29"
    assert not any(title.startswith("Effect at each") for title in tables)
