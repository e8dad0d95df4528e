"""Studies in which the formula alone gives a wrong answer, with their truths."""

import numpy as np
import pandas as pd
from scipy.special import expit

from ..study.common import grid, model, until

FORMULA = "y ~ a * (x + b)"


def said(value):
    return " ".join(str(value).split())


def assert_covers(row, truth, widest):
    assert abs(row.effect - truth) < 3 * row.std_err < 3 * widest


def feedback(n_subjects, seed=0, n_visits=5, pull=0.6, habit=0.0, carry=0.0, unrecorded=0):
    """The last outcome and treatment drive the next. One visit's effect is 1."""
    rng, visits = np.random.default_rng(seed), []
    level, b = rng.normal(size=n_subjects), rng.integers(2, size=n_subjects)
    a, y = np.zeros((2, n_subjects))
    for visit in range(-unrecorded, n_visits):
        x, last = rng.normal(size=n_subjects), a
        a = rng.binomial(1, expit(0.4 * x + pull * (y - 0.5) + habit * (last - 0.5)))
        y = 0.5 * x + a + carry * last + 0.8 * level + 0.6 * rng.normal(size=n_subjects)
        columns = {"id": range(n_subjects), "visit": visit, "x": x, "b": b, "a": a, "y": y}
        visits.append(pd.DataFrame(columns))
    return pd.concat(visits[unrecorded:]).sort_values(["id", "visit"], ignore_index=True)


def losing(n_subjects, seed=0, pull=1.0):
    """A trial with an effect of 1, which the treated leave after a high outcome."""
    rng, data = grid(n_subjects, 4, seed)
    data = data.assign(a=data.id % 2).eval("y = a + noise")
    data["y"] += rng.normal(size=n_subjects)[data.id]
    return until(data, rng.random(len(data)) < expit(-2 + 0.6 * pull * data.a * (data.y - 1)))


def gappy(n_subjects, seed=0, pull=1.0):
    """x is blank more often in treated rows with a high outcome. The average effect is 1."""
    rng, data = grid(n_subjects, 4, seed)
    blank = rng.random(len(data)) < expit(-1.3 + 0.6 * pull * data.a * (data.y - 1))
    return data.assign(x=data.x.mask(blank))


def remembering(n_subjects, seed=0, spread=0.0, saturates=False):
    """Each subject responds by 1 + spread * v, or with the benefit 3 (1 - 0.6^treatments)."""
    rng, visits = np.random.default_rng(seed), []
    response = 1 + spread * rng.normal(size=n_subjects)
    count, y = np.zeros((2, n_subjects))
    for visit in range(6):
        x, last = rng.normal(size=n_subjects), y
        a = rng.binomial(1, expit(0.4 * x + 0.4 * (last - 0.7)))
        count = count + a
        y = 0.5 * x + (3 * (1 - 0.6**count) if saturates else a * response)
        y = y + 0.7 * rng.normal(size=n_subjects)
        columns = {"id": range(n_subjects), "visit": visit, "x": x, "last": last, "a": a, "y": y}
        visits.append(pd.DataFrame(columns))
    return pd.concat(visits, ignore_index=True)


def adaptive(data, formula=FORMULA, history=None, **options):
    return model(data, formula, **options).fit_adaptive(history=history)


def average(data, formula=FORMULA, **options):
    return adaptive(data, formula, **options).average_effect().iloc[0]
