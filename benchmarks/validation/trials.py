"""Simulations of a trial's tables, and of the manual's recipes beside the usual analyses."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from penalizedg import SNMMPenalizedG, simulation

from ..rst import write_table
from .cells import Cells, Design

N_SAMPLES, EFFECT = 400, 0.5


def _grid(**sizes: int) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(map(range, sizes.values()), names=list(sizes))
    return index.to_frame(index=False)


def _sample(data: pd.DataFrame, formula: str, **options: Any) -> simulation.Sample:
    return simulation.Sample(data, pd.Series({"a": EFFECT}), formula, options=options)


def _fit(sample: simulation.Sample) -> Any:
    options = {"groups": "id", "time": "visit", "treatment": "a", **sample.options}
    return SNMMPenalizedG.from_formula(sample.formula, data=sample.data, **options).fit_adaptive()


def tabled(kind: str, rng: Any = None) -> simulation.Sample:
    """200 subjects at four visits, whose site, sex and age bear on the outcome but not the effect.

    The columns ``mean0`` and so on have each arm's true mean.
    """
    rng, data = np.random.default_rng(rng), _grid(id=600 if kind == "clusters" else 200, visit=4)
    subject, count = data["id"].to_numpy(), data["id"].nunique()
    arms, options = 3 if "three arms" in kind else 2, dict[str, Any]()
    data["sex"], data["site"] = (rng.integers(k, size=count)[subject] for k in (2, 4))
    data["age"], data["clinic"] = rng.uniform(-1, 1, count)[subject], subject // 25
    data["a"] = rng.integers(arms, size=count)[subject]
    level = rng.normal(size=count)[subject]
    if kind == "clusters":
        data["a"] = rng.permutation(np.arange(24) % 2)[data["clinic"]]
        level, options = level + 0.4 * rng.normal(size=24)[data["clinic"]], {"cluster": "clinic"}
    if kind == "confounded":
        data["a"] = rng.binomial(1, 0.5 + 0.3 * data["age"])
    elif "estimated" not in kind:
        options["propensity_scores"] = 0.5 if arms == 2 else [1 / 3] * 3
    base = 1 + 0.4 * (data["sex"] - 0.5) + 0.2 * (data["site"] - 1.5) / 1.5 + 0.3 * data["age"]
    means = 1 + EFFECT * np.arange(arms)
    if kind == "rate":
        data["months"] = rng.uniform(1, 3, len(data))
        frailty, means = rng.gamma(3, 1 / 3, count)[subject], np.array([1, 0.6])
        data["y"] = rng.poisson(data["months"] * frailty * base * means[data["a"]])
        options |= {"link": "log", "exposure": "months"}
    elif kind == "risk":
        frailty, means = rng.uniform(0.5, 1.5, count)[subject], np.array([0.35, 0.25])
        data["y"], options["link"] = rng.binomial(1, frailty * base * means[data["a"]]), "log"
    else:
        data["y"] = base + EFFECT * data["a"] + level + rng.normal(size=len(data))
    data = data.assign(**{f"mean{arm}": mean for arm, mean in enumerate(means)})
    return _sample(data, "y ~ C(a) * (sex + age) + C(site) + C(visit)", **options)


def tables(sample: simulation.Sample) -> list[list[float]]:
    """Whether each arm's mean is covered, and the p-value of each variable's interaction."""
    results = _fit(sample)
    means, truth = results.average_outcome(), sample.data.filter(like="mean").iloc[0].to_numpy()
    tests = results.subgroup_table(["sex", "site", "age", "visit"])["interaction_pvalue"]
    covered = (means["lower"] <= truth) & (truth <= means["upper"])
    return [(1.0 * covered).tolist(), tests.groupby("variable", sort=False).first().tolist()]


def parallel(rng: Any = None) -> simulation.Sample:
    rng, data = np.random.default_rng(rng), _grid(id=120, visit=4)
    baseline, level = rng.normal(size=(2, 120))[:, data["id"]]
    data["a"], data["baseline"] = rng.permutation(np.arange(120) % 2)[data["id"]], baseline
    data["y"] = baseline + level + 0.2 * data["visit"] + EFFECT * data["a"] + rng.normal(size=480)
    return _sample(data, "y ~ a * C(visit) + baseline", propensity_scores=0.5)


def crossover(rng: Any = None) -> simulation.Sample:
    rng, data = np.random.default_rng(rng), _grid(id=40, visit=2)
    data["a"] = (rng.integers(2, size=40)[data["id"]] + data["visit"]) % 2
    level = 2 * rng.normal(size=40)[data["id"]]
    data["y"] = level + 0.3 * data["visit"] + EFFECT * data["a"] + rng.normal(size=80)
    return _sample(data, "y ~ a + C(visit)", propensity_scores=0.5)


def cluster(rng: Any = None) -> simulation.Sample:
    rng, data = np.random.default_rng(rng), _grid(clinic=20, place=25, visit=1)
    data["id"], data["a"] = data.index, rng.permutation(np.arange(20) % 2)[data["clinic"]]
    data["baseline"], level = rng.normal(size=500), 0.4 * rng.normal(size=20)[data["clinic"]]
    data["y"] = data["baseline"] + level + EFFECT * data["a"] + rng.normal(size=500)
    return _sample(data, "y ~ a + baseline", cluster="clinic", propensity_scores=0.5)


def stepped_wedge(with_clinics: bool = True, rng: Any = None) -> simulation.Sample:
    """Four of 20 clinics start in each period but the first, and each period has new patients."""
    rng, data = np.random.default_rng(rng), _grid(clinic=20, visit=6, place=10)
    start = rng.permutation(1 + np.arange(20) % 5)[data["clinic"]]
    data["id"], data["a"] = data.index, 1 * (data["visit"] >= start)
    data["chance"] = data.groupby("visit")["a"].transform("mean")
    level = 0.5 * rng.normal(size=20)[data["clinic"]]
    data["y"] = level + 0.2 * data["visit"] + EFFECT * data["a"] + rng.normal(size=len(data))
    formula = "y ~ a + C(visit)" + " + C(clinic)" * with_clinics
    return _sample(data, formula, cluster="clinic", propensity_scores="chance")


def _usual(sample: simulation.Sample, design: str) -> list[float]:
    """The estimate and its limits by a regression on one mean or difference for each unit."""
    data = sample.data
    if design == "parallel":
        fit = smf.ols("y ~ a + baseline", data.groupby("id").mean()).fit()
    elif design == "crossover":
        fit = smf.ols("y ~ a", data.groupby("id")[["y", "a"]].diff().dropna()).fit()
    elif design == "cluster":
        adjusted = data.assign(y=smf.ols("y ~ baseline", data).fit().resid)
        fit = smf.ols("y ~ a", adjusted.groupby("clinic").mean()).fit()
    else:
        cells = data.groupby(["clinic", "visit"], as_index=False).mean()
        fit = smf.ols("y ~ a + C(visit) + C(clinic)", cells).fit()
    return [fit.params["a"], *fit.conf_int().loc["a"]]


def recipe(sample: simulation.Sample, trial: str) -> list[list[float]]:
    ours = _fit(sample).average_effect(over="overlap" if "wedge" in trial else "all")
    return [ours[["effect", "lower", "upper"]].iloc[0].tolist(), _usual(sample, trial)]


def tables_table(cells: Cells) -> None:
    rows = []
    kinds = ["mean", "rate", "risk", "confounded", "clusters", "three arms"]
    for kind in [*kinds, "three arms, estimated chances"]:
        runs = cells.each(Design(tabled, {"kind": kind}, N_SAMPLES), tables)
        covered, pvalues = (np.array(each) for each in zip(*runs, strict=True))
        shares = ", ".join(f"{100 * share:.1f}" for share in covered.mean(axis=0))
        rows.append([kind, shares, *(f"{100 * share:.1f}" for share in np.mean(pvalues < 0.05, 0))])
    headers = ["study", "each arm covered, %", "sex", "site", "age", "visit"]
    note = f"Under each variable, the % of its tests that reject at 5%. {N_SAMPLES} samples."
    write_table("trial_tables", headers, rows, note)


def recipes_table(cells: Cells) -> None:
    designs = {
        each.__name__: Design(each, {}, N_SAMPLES) for each in (parallel, crossover, cluster)
    }
    designs["stepped wedge"] = Design(stepped_wedge, {}, N_SAMPLES)
    designs["stepped wedge, no C(clinic)"] = Design(
        stepped_wedge, {"with_clinics": False}, N_SAMPLES
    )
    rows = []
    for name, design in designs.items():
        effect, lower, upper = np.transpose(cells.each(design, recipe, trial=name))
        covered, power = np.mean((lower <= EFFECT) & (upper >= EFFECT), 1), np.mean(lower > 0, 1)
        spreads = " / ".join(f"{each:.3f}" for each in effect.std(axis=1))
        shares = (" / ".join(f"{100 * each:.1f}" for each in pair) for pair in (covered, power))
        rows.append([name, f"{effect[0].mean() - EFFECT:.3f}", spreads, *shares])
    note = f"Each pair is the recipe, and then the usual analysis. {N_SAMPLES} samples."
    write_table("trial_recipes", ["trial", "bias", "spread", "covered, %", "power, %"], rows, note)


TABLES = {"trial_tables": tables_table, "trial_recipes": recipes_table}
