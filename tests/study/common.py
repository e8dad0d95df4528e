"""Small studies of each kind, and every question that can be put to them."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from penalizedg import SNMMPenalizedG, fit_imputed

FORMULA = "y ~ a * (x + b)"
KINDS = ["switching", "starting", "trial", "event", "deaths", "trends", "final"]


def grid(n_subjects, n_visits, seed=0):
    """x confounds, b is a baseline flag, and the effect at the same visit is 1 + x."""
    rng = np.random.default_rng(seed)
    ids, visits = np.indices((n_subjects, n_visits))
    data = pd.DataFrame({"id": ids.ravel(), "visit": visits.ravel()})
    data["x"], data["b"] = rng.normal(size=len(data)), rng.integers(2, size=n_subjects)[data.id]
    data["a"] = rng.binomial(1, expit(0.5 * data.x))
    data["noise"] = 0.5 * rng.normal(size=n_subjects)[data.id] + rng.normal(size=len(data))
    return rng, data.eval("y = x + a * (1 + x) + noise")


def until(data, ends):
    """Each subject's rows up to the first at which `ends` is true."""
    ends = pd.Series(ends, data.index).astype(int)
    return data[ends.groupby(data.id).cumsum() == ends].reset_index(drop=True)


def cohort(n_subjects, n_visits=5, seed=0, competing=0.0):
    """The hazard is 0.1 + 0.06 u - 0.05 a: 0.13 untreated. `dead` competes with it."""
    rng, data = grid(n_subjects, n_visits, seed)
    data["u"] = rng.integers(2, size=len(data))
    data["a"] = rng.binomial(1, 0.3 + 0.4 * data.u)
    data["dead"] = rng.random(len(data)) < competing
    data["y"] = rng.binomial(1, 0.1 + 0.06 * data.u - 0.05 * data.a) * ~data.dead * 1.0
    return until(data, data.y + data.dead)


def sample(kind, seed, n_subjects=150):
    """Complete data, and the options that they need."""
    rng, data = grid(n_subjects, 5, seed)
    if kind in ("starting", "trends"):
        data["a"] = 1 * (data.visit >= rng.choice([1, 2, 3, 9], n_subjects)[data.id])
    elif kind == "trial":
        data["a"] = data.id % 2
    data = data.eval("y = x + a * (1 + x) + noise")
    if kind == "event":
        data["y"] = rng.binomial(1, expit(-1.5 + 0.4 * data.x - 0.5 * data.a))
        return until(data, data.y), {}
    if kind == "deaths":
        data["dead"] = rng.random(len(data)) < 0.05 + 0.1 * data.b
        return until(data, data.dead), {"death": "dead"}
    if kind == "final":
        data["y"] = data.y.where(data.visit % 2 == 0)
    return data, {"assume": "parallel_trends"} if kind == "trends" else {}


def model(data, formula=FORMULA, **options):
    options = {"time": "visit", "treatment": "a", **options}
    return SNMMPenalizedG.from_formula(formula, "id", data, **options)


def imputed(data, formula=FORMULA, **options):
    return fit_imputed(
        formula, "id", data, time="visit", treatment="a", n_imputations=2, rng=0, **options
    )


QUESTIONS = {
    "coefficients": lambda r: r.summary_frame()[["coef", "std_err"]],
    "evidence": lambda r: r.evidence[["statistic", "pvalue"]],
    "modification": lambda r: [r.modification_test().statistic, r.modification_test().pvalue],
    "average": lambda r: r.average_effect(),
    "subjects": lambda r: r.average_effect("b", over="subjects"),
    "outcomes": lambda r: r.average_outcome(),
    "subgroups": lambda r: r.subgroup_table(["x", "visit"]),
    "profiles": lambda r: r.get_effect({"x": [0, 1], "b": [1, 0]}),
    "individual": lambda r: r.individual_effects({"x": [0, 1], "b": [1, 0], "visit": [1, 1]}),
    "after selection": lambda r: r.post_selection(),
    "sensitivity": lambda r: r.sensitivity(benchmark="x"),
    "placebo": lambda r: r.placebo_test(3).effects,
    "delayed": lambda r: r.delayed_effects(2).average_effect(cumulative=True),
    "delayed within a gap": lambda r: r.delayed_effects(1, max_gap=2).average_effect(),
    "sustained": lambda r: r.sustained_effects(2),
    "event study": lambda r: r.event_study(by="b").effects,
    "strategies": lambda r: r.compare_strategies({"no": 0, "if": "x > 0", "given": None}, 3).means,
    "totals": lambda r: r.compare_strategies({"no": 0, "yes": 1}, 3, total=True).effects,
    "rule": lambda r: r.treatment_rule(cost=0.05).value,
    "rule ahead": lambda r: r.treatment_rule(3, cost=0.05).value,
    "bootstrap": lambda r: r.bootstrap(2, rng=0).params,
    "attrition": lambda r: r.attrition_table(),
    "balance": lambda r: r.balance()[["before", "after"]],
    "baseline": lambda r: r.baseline_table()["std_diff"],
}


def answers(fit):
    """Each question's numbers, or None where it is refused."""
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        results = fit()
        for name, ask in QUESTIONS.items():
            try:
                found[name] = np.asarray(ask(results), float)
            except ValueError:
                found[name] = None
    return found


def assert_same_answers(first, second):
    ours, theirs = answers(first), answers(second)
    assert sum(each is not None for each in ours.values()) >= 15
    for name, values in ours.items():
        assert (values is None) == (theirs[name] is None), name
        if values is not None:
            np.testing.assert_allclose(theirs[name], values, rtol=1e-5, atol=1e-6, err_msg=name)
