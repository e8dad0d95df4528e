"""A diary in which a hidden trait and yesterday's outcome both drive treatment."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from penalizedg import PenalizedGWarning, SNMMPenalizedG

PLAIN = "y ~ a * (x + b)"
BAR = f"{PLAIN} | id"
EFFECT, CARRIED = 0.5, 0.3


def diary(n=100, days=12, seed=0, trait=1.0, feedback=0.4, slope=0.0, second=0.0, lingers=0.0):
    """The effect is 0.5 + `slope` x, and 0.3 of each outcome is carried into the next.

    `second` is the pull of the outcome before last on both, and `lingers` the direct effect of the
    last treatment. `chance` is each row's true propensity.
    """
    rng, rows = np.random.default_rng(seed), []
    hidden, b = rng.normal(size=n), rng.integers(2, size=n)
    y, older, a = hidden + rng.normal(size=n), hidden, np.zeros(n)
    for day in range(-5, days):
        x, last = rng.normal(size=n), a
        chance = expit(-0.5 + trait * hidden + feedback * y + 2 * second * older + 0.3 * x)
        a = rng.binomial(1, chance)
        mean = 0.7 * hidden + 0.3 * b + CARRIED * y + second * older + 0.3 * x + lingers * last
        older, y = y, mean + a * (EFFECT + slope * x) + rng.normal(size=n)
        columns = {"id": range(n), "day": day, "x": x, "b": b, "a": a, "y": y}
        rows.append(pd.DataFrame(columns).assign(chance=chance, hidden=hidden))
    return pd.concat(rows[5:]).sort_values(["id", "day"], ignore_index=True)


def model(data, formula=BAR, **options):
    return SNMMPenalizedG.from_formula(formula, "id", data, time="day", treatment="a", **options)


def quietly(call, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PenalizedGWarning)
        return call(*args, **options)


def adaptive(data, formula=BAR, history=None, **options):
    return quietly(model(data, formula, **options).fit_adaptive, history=history)


def average(results):
    return quietly(results.average_effect).iloc[0]


def has_levels(results):
    return "own level" in repr(results.study)


def said(results):
    return " ".join(str(results.summary()).split())


def assert_near(row, truth, most_error):
    """Within three standard errors, which must be small enough for that to mean something."""
    assert row["std_err"] < most_error
    assert abs(row["effect"] - truth) < 3 * row["std_err"]
