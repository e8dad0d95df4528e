"""Times to an event, as they come."""

import numpy as np
import pandas as pd

from penalizedg import SNMMPenalizedG

FORMULA = "Surv(time, status) ~ a * x"


def trial(n_subjects, seed=0, ratio=0.6, slope=0.0):
    """The hazard is 0.1 exp(slope x) ratio^a. The treated are censored sooner, and all at 10."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": np.arange(n_subjects) % 2, "x": rng.normal(size=n_subjects)})
    death = rng.exponential(10 / ratio**data.a / np.exp(slope * data.x))
    end = np.minimum(rng.exponential(40 - 30 * data.a), 10)
    return data.assign(time=np.minimum(death, end), status=1 * (death <= end))


def transplants(n_subjects, seed=0, ratio=0.5):
    """Spells before and after a start at a random time. The untreated hazard is 0.2 / sqrt(t)."""
    rng = np.random.default_rng(seed)
    wait, needed = rng.exponential(2, n_subjects), rng.exponential(size=n_subjects)
    at_start = 0.4 * np.sqrt(wait)
    death = (np.minimum(needed, at_start) + (needed - at_start).clip(0) / ratio) ** 2 / 0.16
    data = pd.DataFrame({"id": range(n_subjects), "x": rng.normal(size=n_subjects)})
    end, dies = np.minimum(death, 5), death <= 5
    first = data.assign(a=0, start=0.0, stop=np.minimum(wait, end), status=dies & (end <= wait))
    second = data.assign(a=1, start=wait, stop=end, status=dies)[wait < end]
    return pd.concat([first, second], ignore_index=True)


def model(data, formula=FORMULA, **options):
    return SNMMPenalizedG.from_formula(formula, data=data, **{"treatment": "a", **options})


def spells(data, **options):
    return model(data, "Surv(start, stop, status) ~ a + x", **{"groups": "id", **options})


def assert_ratio(row, truth, widest):
    assert abs(np.log(row.effect / truth)) < 3 * row.std_err < 3 * widest
