"""Slips stop the call, each message's advice works, and sound studies that look alike pass."""

import warnings

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from penalizedg import PenalizedGWarning, PropensityScoreWarning, SNMMPenalizedG, fit_imputed

from ..helpers import STRUCTURES, assert_same_fit, model
from .common import DATA, clinic, doubted, doubts, plain

FORMULA = "y ~ a * x"
FEW = DATA.index % 40 == 7
EVENT = 1 * (DATA["y"] > 1)
LARGE = clinic(300).assign(p=lambda data: expit(data["x"] / 2))


def with_gaps(data):
    return data.assign(x=data["x"].mask(data.index % 10 == 3))


ROUTES = {
    "fit": lambda data, formula, **more: model(data, formula, **more).fit(0),
    "adaptive": lambda data, formula, **more: model(data, formula, **more).fit_adaptive(),
    "dask": lambda data, formula, **more: model(dd.from_pandas(data, 3), formula, **more).fit(0),
    "imputed": lambda data, formula, **more: fit_imputed(
        formula, "id", with_gaps(data), time="visit", n_imputations=2, rng=0, **more
    ),
}


@pytest.fixture(params=ROUTES)
def route(request):
    return ROUTES[request.param]


def from_arrays(data, **options):
    y, x, ids, a = (data[name].to_numpy() for name in ("y", "x", "id", "a"))
    return SNMMPenalizedG(y, x, ids, treatment=a, **options)


@pytest.mark.parametrize("formula", ["y ~ k * a + x", "y ~ k + a + x"])
def test_a_treatment_is_not_guessed_against_the_order(route, formula):
    with pytest.raises(ValueError, match="treatment='a', or treatment='k'"):
        route(DATA, formula)
    for name in ("a", "k"):
        assert route(DATA, formula, treatment=name).study.pattern.name == name


def test_a_code_in_the_outcome(route):
    data = DATA.assign(y=DATA["y"].mask(FEW, 999))
    with pytest.raises(ValueError, match=r"'y' is 999 in \d row.*NaN.*write I\(y\) for y"):
        route(data, FORMULA)
    assert route(data, "I(y) ~ a * x").nobs == len(data)
    assert route(data.replace({"y": {999: np.nan}}), FORMULA).nobs == len(data) - FEW.sum()


@pytest.mark.parametrize(
    ("outcome", "code"),
    [
        (EVENT, 9),
        (EVENT, -9),
        (1 + DATA["k"] % 5, 9),
        (1 + DATA["k"] % 5, 99),
        (10 * DATA["k"], 999),
        (DATA["age"] - 30, 99),
        (DATA["y"], -99),
        (100 * np.exp(DATA["x"]), -9),
        (np.round(20 * np.exp(DATA["x"])), 9999),
    ],
)
def test_codes_on_common_scales(outcome, code):
    with pytest.raises(ValueError, match=f"'y' is {code} in 8 row.*the outcome"):
        model(DATA.assign(y=outcome.mask(FEW, code)), FORMULA)


def test_one_code_is_enough_beside_a_short_tail():
    with pytest.raises(ValueError, match="'y' is 999 in 1 row"):
        model(DATA.assign(y=DATA["y"].mask(DATA.index == 5, 999)), FORMULA)


def test_a_code_inside_a_transform_or_an_odd_name():
    data = DATA.assign(**{"my y": DATA["age"].mask(FEW, 999) + DATA["x"] * ~FEW})
    with pytest.raises(ValueError, match=r"write I\(Q\('my y'\)\) for"):
        model(data, "np.log(Q('my y')) ~ a * x")
    assert not doubts(data, "np.log(I(Q('my y'))) ~ a * x")
    assert not doubts(data, "np.where(Q('my y') == 999, np.nan, Q('my y')) ~ a * x")


def test_long_tails_that_end_on_a_code_are_not_refused():
    """Each sample is scaled until its largest value is a code, and one has it copied."""
    rng = np.random.default_rng(0)
    for _ in range(20):
        costs = rng.lognormal(0, 1.5, len(DATA)) * (rng.random(len(DATA)) < 0.6)
        counts = rng.pareto(1.5, len(DATA))
        final = rng.lognormal(0, 1.5, 81)[DATA["id"]]
        for values, code in ((costs, 999), (counts, 99), (final, 9999)):
            model(DATA.assign(y=np.round(code * values / values.max())), FORMULA)


@pytest.mark.parametrize(
    "prices", [[0, 199, 499, 999], [0, 49, 99], [0, 9.99, 19.99, 99.99], [0, 5, 10, 20, 99]]
)
def test_a_list_of_prices_is_not_refused(prices):
    chances = 0.4 ** np.arange(len(prices))
    paid = np.random.default_rng(0).choice(prices, len(DATA), p=chances / chances.sum())
    model(DATA.assign(y=paid), FORMULA)


def test_a_code_that_the_tail_may_explain_is_a_warning_that_can_be_ended():
    data = DATA.assign(y=np.round(20 * np.exp(DATA["x"])).mask(DATA.index == 0, 999))
    doubted(r"'y' is 999 in 1 row.*write I\(y\)", data, FORMULA)
    assert not doubts(data, "I(y) ~ a * x")
    assert not doubts(DATA.assign(age=DATA["age"].mask(FEW, 999)), "y ~ a * x + I(age)")


def test_filling_blank_outcomes_does_not_make_a_slip_of_a_long_tail():
    costs = np.round(20 * np.exp(DATA["x"])).mask(DATA.index == 3, 999)
    data = DATA.assign(y=costs.where(DATA["visit"] == 3))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PenalizedGWarning)
        found, expected = (
            model(data, formula).fit(0).compare_strategies({"never": 0}, 4).means["mean"]
            for formula in (FORMULA, "I(y) ~ a * x")
        )
    assert_allclose(found, expected)


def test_a_code_in_a_dose(route):
    data = DATA.assign(k=DATA["k"].mask(FEW, 99))
    with pytest.raises(ValueError, match=r"'k' is 99.*the dose.*write I\(k\) for k"):
        route(data, "y ~ k + x", treatment="k")
    assert route(data, "y ~ I(k) + x", treatment="k").nobs == len(data)


def test_an_event_coded_one_and_two(route):
    data = DATA.assign(y=EVENT + 1)
    with pytest.raises(ValueError, match=r"two values 1 and 2.*I\(y == 2\).*write I\(y\) for y"):
        route(data, FORMULA, link="log")
    found = route(data, "I(y == 2) ~ a * x", link="log")
    assert_allclose(found.params, route(DATA.assign(y=EVENT), FORMULA, link="log").params)
    assert route(data, "I(y) ~ a * x", link="log").nobs == len(data)


def test_reversed_probabilities(route):
    data = LARGE.assign(q=1 - LARGE["p"])
    with pytest.raises(ValueError, match=r"far better as that of 0.*=\{0: ...\} or \{1: ...\}"):
        route(data, FORMULA, propensity_scores="q")
    found = route(data, FORMULA, propensity_scores={0: "q"})
    assert_allclose(found.params, route(data, FORMULA, propensity_scores="p").params)
    with pytest.warns(PropensityScoreWarning, match="probabilities of 0 instead"):
        route(data, FORMULA, propensity_scores={1: "q"})


def test_unavailable_visits_neither_hide_a_reversal_nor_make_one():
    is_open = LARGE["k"] > 5
    data = LARGE.assign(a=LARGE["a"] * is_open)
    with pytest.raises(ValueError, match="far better"):
        model(data, FORMULA, propensity_scores=(1 - data["p"]) * is_open)
    model(data, FORMULA, propensity_scores=data["p"] * is_open).fit(0)
    model(data, FORMULA, propensity_scores="p", weights=is_open).fit(0)


def test_sound_trials_whose_rows_look_reversed():
    rng, ids = np.random.default_rng(0), LARGE["id"]
    data = LARGE.assign(a=rng.binomial(1, 0.7, len(ids)))
    is_kept = (data["a"] == 0) | (rng.random(len(ids)) < 0.15)
    sampled = data.assign(w=np.where(data["a"], 1 / 0.15, 1))[is_kept]
    model(sampled, FORMULA, propensity_scores=0.7, weights="w").fit(0)
    model(data.assign(y=data["y"].where(is_kept)), FORMULA, propensity_scores=0.7)

    clinics = LARGE.assign(site=ids % 15, a=1 * (ids % 15 < 6))
    model(clinics, FORMULA, propensity_scores=0.6, cluster="site").fit(0)

    once = LARGE.assign(a=rng.binomial(1, 0.6, 301)[ids])
    model(once[(once["a"] == 0) | (once["visit"] == 0)], FORMULA, propensity_scores=0.6)


def test_probabilities_that_are_merely_off_are_a_warning():
    with pytest.warns(PropensityScoreWarning, match="average 30%"):
        plain(LARGE.assign(a=1 * (LARGE["k"] < 5)), FORMULA, propensity_scores=0.3)


def test_arrays_stop_too():
    with pytest.raises(ValueError, match="'y' is 999.*from_formula"):
        from_arrays(DATA.assign(y=DATA["y"].mask(FEW, 999)))
    with pytest.raises(ValueError, match="two values 1 and 2"):
        from_arrays(DATA.assign(y=EVENT + 1), link="log")
    reverse = 1 - LARGE["p"].to_numpy()
    with pytest.raises(ValueError, match="far better"):
        from_arrays(LARGE, propensity_scores=reverse)
    found = from_arrays(LARGE, propensity_scores={0: reverse}).fit(0)
    assert_same_fit(found, from_arrays(LARGE, propensity_scores=1 - reverse).fit(0))


@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_copied_outcome_gives_one_visits_effect_on_it(route, structure):
    """Each visit's treatment adds 2 on average."""
    data = LARGE.assign(y=LARGE.groupby("id")["y"].transform("sum"))
    results = route(data, FORMULA, cov_struct=structure)
    average = results.average_effect().iloc[0]
    assert abs(average["effect"] - 2) < 3 * average["std_err"] < 1.5
    assert "taken as a final outcome" in " ".join(str(results.summary()).split())
