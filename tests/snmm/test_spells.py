"""Recurrent events with a row for each spell."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from penalizedg import InputWarning, PropensityScoreWarning
from penalizedg._attendance.spells import are_spells

from ..helpers import model


def spells(n_subjects, seed):
    """A year of follow-up in a trial, where treatment cuts the rate to a quarter."""
    rng, rows = np.random.default_rng(seed), []
    for subject, frailty in enumerate(rng.gamma(2, 0.5, n_subjects)):
        a = subject % 2
        starts = np.append(0, np.sort(rng.random(rng.poisson(3 * 0.25**a * frailty))))
        for start, end in zip(starts, [*starts[1:], 1], strict=True):
            rows.append((subject, a, start, end - start, int(end < 1)))
    return pd.DataFrame(rows, columns=["id", "a", "visit", "years", "y"])


def rates(data, **options):
    return model(data, "y ~ a", treatment="a", link="log", exposure="years", **options)


def crude_ratio(data):
    totals = data.groupby("a")[["y", "years"]].sum()
    return totals.y[1] / totals.years[1] / (totals.y[0] / totals.years[0])


def test_a_sound_fit_has_the_crude_ratio_and_no_warning():
    data = spells(600, 0)
    plain, correlated = (
        rates(data, propensity_scores=0.5, cov_struct=each)
        for each in ("independence", "exchangeable")
    )
    for results in (plain.fit(), correlated.fit_adaptive()):
        assert_allclose(np.exp(results.params["a"]), crude_ratio(data), rtol=1e-6)


def test_a_wrong_chance_is_judged_by_the_subjects():
    with pytest.warns(PropensityScoreWarning, match="average 75%, and 50% of subjects have 1"):
        rates(spells(600, 0), propensity_scores=0.75, cov_struct="independence").fit()


@pytest.mark.filterwarnings("ignore::penalizedg.CorrelationRepairWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_working_correlation_is_blamed_whether_or_not_the_fit_fails(seed):
    # The settings make a warning an error.
    with pytest.raises((InputWarning, ValueError, RuntimeError), match="spells between events"):
        rates(spells(100, seed), cov_struct="exchangeable", weighting="gee").fit()


def test_a_common_outcome_is_no_spell():
    data = spells(300, 0).assign(years=1.0)
    data["y"] = 1 * (np.random.default_rng(0).random(len(data)) < 0.98)
    rates(data, cov_struct="exchangeable").fit()


def test_some_last_spells_may_end_in_an_event_but_the_earlier_ones_must():
    data = spells(300, 0)
    for value in (1, 0):
        stage = rates(data.assign(y=data.y.mask(data.id < 60, value)))._stage
        assert are_spells(stage.design, stage.panels) == value


def test_the_default_weighting_among_spells_is_not_gee():
    results = rates(spells(2000, 0), cov_struct="exchangeable").fit(0)
    found, expected = (r.average_effect().iloc[0] for r in (results, rates(spells(2000, 0)).fit(0)))
    assert "another row only after an event" in " ".join(str(results.summary()).split())
    assert abs(np.log(found.effect / expected.effect)) < expected.std_err
