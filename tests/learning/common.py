"""A cohort whose three models are given as expressions."""

import numpy as np
import pandas as pd
from scipy.special import expit

from ..helpers import model

FORMULA = "y ~ a * (age + bmi + sex + site + x1)"


def cohort(seed=0, n_subjects=500, effect="1", untreated="0", drive="0"):
    rng, who = np.random.default_rng(seed), np.repeat(np.arange(n_subjects), 5)
    data = pd.DataFrame({"id": who, "visit": np.arange(len(who)) % 5})
    data["age"], data["sex"] = (
        rng.integers(30, 81, n_subjects)[who],
        rng.integers(2, size=n_subjects)[who],
    )
    data["site"] = rng.choice(["east", "north", "west"], n_subjects)[who]
    data["bmi"], data["x1"] = rng.normal(27, 4, len(who)).round(1), rng.normal(size=len(who))
    value = lambda code: eval(code, {"np": np}, dict(data.items()))  # noqa: E731
    data["a"], data["effect"] = (
        rng.binomial(1, expit(0.4 * data["x1"] + value(drive))),
        value(effect),
    )
    noise = (rng.normal(size=n_subjects)[who] + rng.normal(size=len(who))) / 2
    return data.assign(y=data["x1"] + value(untreated) + data["a"] * data["effect"] + noise)


def adaptive(data, flexible=True, **options):
    return model(data, FORMULA, cov_struct="exchangeable", **options).fit_adaptive(
        flexible=flexible
    )
