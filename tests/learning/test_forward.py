"""The forward search's scores, against literal loops and explicit least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from penalizedg._learning.atoms import Atoms
from penalizedg._learning.covariates import covariates_of
from penalizedg._learning.nuisances import _outcome_search
from penalizedg._methods import adaptive as method
from penalizedg._utils.errors import EstimationError

from ..helpers import model
from .common import FORMULA, adaptive, cohort


def search_of(data, formula=FORMULA, **options):
    stage = model(data, formula, **options)._stage
    table, (panel,) = stage.products.coefficients, stage.products.panels.parts
    atoms = Atoms(covariates_of(stage.design, panel, table.columns[table.treatment_free]), panel)
    return _outcome_search(stage.products.equation, atoms, flexible=True)


def left_of(values, data):
    """What least squares on the written model leaves."""
    written = model(data, FORMULA).exog
    return values - written @ np.linalg.lstsq(written, values)[0]


def correlation_within(groups, values):
    """The mean product of two different rows of one group, over the mean square."""
    pairs = (groups[:, None] == groups) & ~np.eye(len(groups), dtype=bool)
    return np.clip(np.outer(values, values)[pairs].mean() / np.mean(values**2), 0, 1)


def test_a_term_passes_by_the_lesser_of_its_deflated_and_its_jackknifed_score():
    data = cohort(0, 100, untreated="0.5 * (age > 60)")
    search, ids = search_of(data), data["id"].to_numpy()
    term, residuals = left_of(1.0 * (data["age"] > 60).to_numpy(), data), left_of(data["y"], data)
    within = correlation_within(ids, residuals.to_numpy())
    correlation = np.where(ids[:, None] == ids, within, 0) + (1 - within) * np.eye(len(ids))
    design_effect = term @ correlation @ term / (term @ term)
    assert design_effect > 2
    assert search._passes(term, design_effect * 1.001, 1)
    assert not search._passes(term, design_effect * 0.999, 1)

    def slope(rows):
        return term[rows] @ residuals[rows] / (term[rows] @ term[rows])

    whole = slope(ids >= 0)
    jackknifed = whole**2 / sum((slope(ids != k) - whole) ** 2 for k in range(100))
    assert search._passes(term, 2 * design_effect * jackknifed, jackknifed * 0.999)
    assert not search._passes(term, 2 * design_effect * jackknifed, jackknifed * 1.001)


def test_the_rough_score_of_a_subjects_trait_is_deflated():
    data = cohort(0, 100, untreated="0.5 * (age > 60)")
    search, ids, age = search_of(data), data["id"].to_numpy(), data["age"].to_numpy(float)
    residuals = left_of(data["y"].to_numpy(), data)
    variance = residuals @ residuals / (len(data) - 14)
    design_effect = 1 + 4 * correlation_within(ids, residuals)
    names = [each.text for each in search.atoms.covariates]
    checked = 0
    for piece, score in zip(search.atoms.pieces, search._rough(-1)[1][0], strict=True):
        if names[piece.covariate] == "age" and piece.kind == "step":
            step = search.atoms.piece(piece)
            step -= np.polyval(np.polyfit(age, step, 1), age)
            expected = (step @ residuals) ** 2 / (step @ step) / variance / design_effect
            assert_allclose(score, expected, rtol=1e-3, atol=1e-3)
            checked += 1
    assert checked > 5


def test_each_model_gets_the_terms_that_only_the_other_needs():
    only_outcome = adaptive(cohort(untreated="2 * (age > 62)"))
    only_treatment = adaptive(cohort(drive="2 * (age > 62) - 0.7"))
    for results in (only_outcome, only_treatment):
        assert any("age > 62" in term for term in results.added_terms)
        assert set(results.added_terms) == set(results.added_propensity_terms)


@pytest.mark.parametrize(
    ("place", "words"),
    [
        ("penalizedg._learning.nuisances._with_columns", "could not support all"),
        (f"{method.__name__}.worth_a_search", "could not be tested"),
    ],
)
def test_only_an_error_from_the_data_makes_a_fit_fall_back(monkeypatch, place, words):
    def fail(*args, **keywords):
        raise error("Injected.")

    data, error = cohort(0, 100, untreated="2 * (age > 62)"), ValueError
    monkeypatch.setattr(place, fail)
    with pytest.raises(ValueError, match="Injected"):
        adaptive(data)
    error = EstimationError
    assert words in " ".join(str(adaptive(data).summary()).split())
