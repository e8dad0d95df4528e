import numpy as np
import pandas as pd
from scipy.special import expit

from ..helpers import model


def cohort(slopes, seed=0, n_subjects=200, n_visits=4):
    """Normal candidates x0, x1, ... with these slopes in the `effect`, whose average is 0.5."""
    rng, who = np.random.default_rng(seed), np.repeat(np.arange(n_subjects), n_visits)
    values = rng.normal(size=(len(who), len(slopes)))
    data = pd.DataFrame(values).add_prefix("x").assign(id=who, visit=np.arange(len(who)) % n_visits)
    data["a"], data["effect"] = rng.binomial(1, expit(data["x0"] / 2)), 0.5 + values @ slopes
    noise = rng.normal(size=len(who)) + rng.normal(size=n_subjects)[who] / 2
    return data.assign(y=data["x0"] + data["a"] * data["effect"] + noise)


def written(data, *others, **options):
    terms = " + ".join([*data.filter(regex=r"^x\d"), *others])
    return model(data, f"y ~ a * ({terms})", treatment="a", **options)
