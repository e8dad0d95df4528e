import numpy as np
import pandas as pd
from scipy.special import expit

from ..helpers import model as any_model


def study(n=150, visits=3, seed=0, effect=lambda d: 1 + d.x):
    """x confounds and modifies, z only confounds, and g, w and site describe the subject."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"id": np.repeat(np.arange(n), visits), "visit": np.tile(range(visits), n)})
    d["x"], d["z"] = rng.normal(size=(2, len(d)))
    d["g"], d["w"], d["site"] = d.id % 2, 1.0 + d.id % 3, d.id // 5
    d["a"] = rng.binomial(1, expit(0.4 * d.x + 0.4 * d.z))
    d["y0"] = d.x + 0.5 * d.z + 0.5 * rng.normal(size=n)[d.id] + rng.normal(size=len(d))
    d["effect"] = effect(d)
    return d.assign(y=d.y0 + d.a * d.effect)


def model(data, formula="y ~ a * x + z", **options):
    return any_model(data, formula, treatment="a", **options)
