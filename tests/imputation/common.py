"""A study in which z modifies the effect, and versions of it with gaps."""

import numpy as np
import pandas as pd
from scipy.special import expit

FORMULA = "y ~ a * (z + g + x + b)"


def study(n_subjects=200, seed=0):
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(n_subjects), 4)
    x, own, noise, extra = rng.normal(size=(4, len(ids)))
    b, level, shared = rng.normal(size=(3, n_subjects))[:, ids]
    z = 0.5 * x + 0.6 * own + 0.6 * shared
    a = rng.binomial(1, expit(0.6 * z + 0.3 * b))
    untreated = z + 0.5 * b + 0.7 * (level + noise)
    return pd.DataFrame(
        {
            "id": ids,
            "visit": np.arange(len(ids)) % 4,
            "school": ids // 5,
            "w": 1 + ids % 3,
            "x": x,
            "z": z,
            "b": b,
            "g": rng.choice(list("pqr"), len(ids)),
            "a": a,
            "dose": 2 + 0.5 * z + extra,
            "arm": rng.choice(list("ABC"), len(ids)),
            "y": untreated + a * (1 + 0.5 * z),
            "bent": untreated + a * z**2,
            "count": rng.poisson(np.exp(0.3 * z + 0.3 * a)),
        }
    )


def completed(count):
    """As a careless imputer might give them: z and g are redrawn in some rows."""
    data, rng = study(), np.random.default_rng(1)
    gaps = rng.random(len(data)) < 0.2
    return [
        data.assign(
            z=data["z"] + 0.5 * gaps * rng.normal(size=len(data)),
            g=data["g"].mask(gaps, rng.choice(list("pqr"), len(data))),
        )
        for _ in range(count)
    ]


def by_outcome(data, outcome="y"):
    """Rows that are likelier to be chosen if they were treated and did well."""
    chances = expit(-1.4 + 0.6 * data[outcome] * data["a"])
    return np.random.default_rng(2).random(len(data)) < chances
