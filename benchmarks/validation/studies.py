"""Studies with a wrong formula or untidy data. Each row's true effect is in `effect`."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import zscore

from penalizedg import datasets
from penalizedg.simulation import Sample

SHAPES = ("none", "line", "U", "step", "product")
_PEOPLE = ["age", "educ", "docvis", "year", "female", "married", "kids", "outwork"]


def _sample(
    data: pd.DataFrame, names: list[str], modifiers: list[str], average: float, **options: Any
) -> Sample:
    """y comes untreated. The truth is the average, and a 1 for each modifier."""
    truth = pd.Series({"a": average, **{f"a:{name}": 1.0 for name in modifiers}})
    data = data.assign(y=data["y"] + data["a"] * data["effect"])
    options = {"cov_struct": "exchangeable", **options}
    return Sample(data, truth, f"y ~ a * ({' + '.join(names)})", None, options)


def _cohort(rng: Any, subjects: int, visits: int, width: int) -> tuple[pd.DataFrame, list[str]]:
    """Standard normal covariates, and in y noise that correlates at 0.5 within subjects."""
    who, names = np.repeat(np.arange(subjects), visits), [f"x{k + 1}" for k in range(width)]
    values = rng.normal(size=(subjects, width + 1))[who] + rng.normal(size=(len(who), width + 1))
    data = pd.DataFrame(values / np.sqrt(2), columns=[*names, "y"])
    return data.assign(id=who, visit=np.tile(np.arange(visits), subjects)), names


@cache
def _german_panel() -> pd.DataFrame:
    """The odd-numbered people, with a chance of treatment that follows their predicted income."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    data = datasets.load_german_health().query("hhninc > 0")
    data = data.assign(y=zscore(np.log(data["hhninc"].to_numpy())), visit=data["year"])
    taught, data = data[data["id"] % 2 == 0], data[data["id"] % 2 == 1].reset_index(drop=True)
    trees = HistGradientBoostingRegressor(max_depth=3, early_stopping=False)
    prognosis = zscore(trees.fit(taught[_PEOPLE], taught["y"]).predict(data[_PEOPLE]))
    return data.assign(chance=np.clip(expit(prognosis - 0.4), 0.05, 0.95))


def real_people(shape: str, rng: Any) -> Sample:
    """A thousand people drawn from the German panel, with their own covariates and incomes."""
    people = _german_panel()
    age = zscore(people["age"].to_numpy())
    change, modifiers = {
        "none": (None, []),
        "line": (age, ["age"]),
        "U": (age**2, ["age"]),
        "step": (1.0 * (people["age"] > 50), ["age"]),
        "product": (age * (people["female"] - people["female"].mean()), ["age", "female"]),
    }[shape]
    people = people.assign(effect=0.3 if change is None else 0.3 + 0.35 * zscore(np.array(change)))
    drawn = pd.DataFrame({"id": rng.choice(people["id"].unique(), 1000), "draw": range(1000)})
    data = drawn.merge(people, on="id").assign(id=lambda d: d["draw"])
    return _sample(data.assign(a=rng.binomial(1, data["chance"])), _PEOPLE, modifiers, 0.3)


def curved_in_the_confounder(rng: Any) -> Sample:
    data, names = _cohort(rng, 500, 6, 8)
    data["a"] = rng.binomial(1, expit(1.2 * data["x1"]))
    data = data.assign(y=data["y"] + data["x1"], effect=0.5 + 0.5 * data["x1"] ** 2)
    return _sample(data, names, ["x1"], 1.0)


def hidden_threshold(rng: Any) -> Sample:
    """Both models as written lack a step and a product that drive treatment and outcome."""
    data, names = _cohort(rng, 500, 6, 8)
    severity = 1.2 * (data["x1"] > 0.7) + 0.5 * data["x2"] * (data["x3"] > 0)
    data["a"] = rng.binomial(1, expit(severity - 0.4))
    data = data.assign(y=data["y"] + 1.5 * severity, effect=0.5 + 0.4 * data["x4"])
    return _sample(data, names, ["x4"], 0.5)


def weak_lines(rng: Any) -> Sample:
    """Three modifiers among 30 candidates, each found about half of the time."""
    data, names = _cohort(rng, 300, 6, 30)
    data["a"] = rng.binomial(1, expit(0.4 * data["x1"]))
    effect = 0.5 + 0.135 * (data["x1"] + data["x2"] - data["x3"])
    return _sample(data.assign(y=data["y"] + data["x1"], effect=effect), names, names[:3], 0.5)


def look_alikes(correlation: float, block: int, size: float, rng: Any) -> Sample:
    """Twelve candidates in blocks that share a factor. The first of all is the modifier."""
    data, names = _cohort(rng, 200, 6, 12)
    shared = rng.normal(size=(len(data), 12 // block)).repeat(block, axis=1)
    data[names] = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * data[names]
    data["a"] = rng.binomial(1, expit(0.5 * data["x1"]))
    data = data.assign(y=data["y"] + data["x1"], effect=1 + size * data["x1"])
    return _sample(data, names, ["x1"], 1.0)


def lasting_treatment(switching: float, rng: Any) -> Sample:
    """Assigned at the start; a share of the subjects switch once. The effect grows with time."""
    data, names = _cohort(rng, 200, 5, 2)
    switches = np.where(rng.random(200) < switching, rng.integers(1, 5, 200), 5)
    data["a"] = (
        rng.integers(2, size=200)[data["id"]] + (data["visit"] >= switches[data["id"]])
    ) % 2
    data = data.assign(y=data["y"] + rng.normal(size=200)[data["id"]], effect=data["visit"] / 4)
    return _sample(data, names, [], 0.5)


def clinics(count: int, rng: Any) -> Sample:
    """Clinics of unequal size differ in their effect. x4 describes the clinic."""
    data, names = _cohort(rng, 40 * count, 4, 4)
    data["clinic"] = rng.choice(count, 40 * count, p=rng.dirichlet(np.full(count, 8)))[data["id"]]
    data["x4"], level, gain = rng.normal(size=(3, count))[:, data["clinic"]]
    data["a"] = rng.binomial(1, expit(0.5 * data["x1"] + 0.3 * data["x4"]))
    data = data.assign(y=data["y"] + data["x1"] + level / 2, effect=0.5 + 0.3 * (gain + data["x2"]))
    return _sample(data, names, ["x2"], 0.5, cluster="clinic")


def acic(instance: int) -> Sample:
    """One data set of the 2016 ACIC challenge, in outcome SDs. The truth is for the treated."""
    from causallib.datasets import load_acic16

    data, outcomes = load_acic16(instance, raw=True)
    names, treated = list(data), outcomes["z"] == 1
    observed = outcomes["y1"].where(treated, outcomes["y0"])
    effect = (outcomes["mu1"] - outcomes["mu0"]) / observed.std()
    data = data.assign(id=data.index, visit=0, a=outcomes["z"], effect=effect)
    data["y"] = observed / observed.std() - data["a"] * effect
    return _sample(data, names, [], effect[treated].mean(), cov_struct="independence")


def much_to_learn(subjects: int, visits: int, width: int) -> Sample:
    """A step that confounds, a curve and a product in the outcome, and two linear modifiers."""
    rng = np.random.default_rng(0)
    data, names = _cohort(rng, subjects, visits, width)
    step = 1.0 * (data["x1"] > 0.5)
    data["a"] = rng.binomial(1, expit(step + 0.4 * data["x2"] - 0.3))
    data["y"] += step + data["x2"] ** 2 / 2 + data["x3"] * data["x4"] / 2
    return _sample(
        data.assign(effect=0.5 + 0.4 * (data["x5"] - data["x6"])), names, ["x5", "x6"], 0.5
    )
