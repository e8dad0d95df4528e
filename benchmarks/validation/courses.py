"""Simulations of dropout, of strategies and of rules that look ahead."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

from penalizedg import SNMMPenalizedG, simulation

from ..rst import write_table
from .cells import Cells, Design

VISITS = 6
POPULATION = 300_000  # subjects behind a truth that has no closed form
Policy = Callable[[pd.DataFrame], Any]
STRATEGIES = {"never": 0, "always": 1, "when ill": "health < 0"}
POLICIES: dict[str, Policy] = {
    "never": lambda now: 0,
    "always": lambda now: 1,
    "when ill": lambda now: 1 * (now["health"] < 0),
}


def stacked_sample(visits: list[pd.DataFrame], formula: str) -> simulation.Sample:
    data = pd.concat(visits).rename_axis("id").reset_index()
    return simulation.Sample(data.sort_values(["id", "visit"]), pd.Series(dtype=float), formula)


def model(sample: simulation.Sample, **options: Any) -> SNMMPenalizedG:
    options = {"time": "visit", "treatment": "a", **options}
    return SNMMPenalizedG.from_formula(sample.formula, "id", sample.data, **options)


def cohort(
    ending: str = "closes", n_subjects: int = 3000, rng: Any = None, policy: Policy | None = None
) -> simulation.Sample:
    """Poor health brings both treatment and the event, and treatment restores health.

    The study "closes" on each subject after 3 to 8 visits. Beside that, some may die of a
    "competing" cause, or the ill may "drop out". Under a `policy` nobody is lost.
    """
    rng, visits = np.random.default_rng(rng), []
    health, age = rng.normal(size=(2, n_subjects))
    last, there = np.zeros(n_subjects), np.ones(n_subjects, dtype=bool)
    closing = np.full(n_subjects, 8) if policy else rng.integers(3, 9, n_subjects)
    for visit in range(8):
        chance = rng.random((4, n_subjects))
        now = pd.DataFrame({"visit": visit, "health": health, "age": age, "last": last})
        now["a"] = policy(now) if policy else 1 * (chance[0] < expit(1.8 * last - 0.7 * health - 1))
        now["y"] = 1 * (chance[1] < expit(0.3 * age - 0.8 * health - 0.25 * now["a"] - 3))
        dies = chance[2] < expit(0.5 * age - 0.3 * health - 3.2)
        now["dead"] = (ending == "competing") & dies & (now["y"] == 0)
        visits.append(now[there & (visit < closing)])
        leaves = (ending == "drop out" and not policy) & (chance[3] < expit(-0.8 * health - 2.5))
        there, last = there & (now["y"] == 0) & ~now["dead"] & ~leaves, now["a"].to_numpy()
        health = 0.75 * health + 0.45 * last - 0.15 + 0.65 * rng.normal(size=n_subjects)
    return stacked_sample(visits, "y ~ a * (health + age + last)")


@cache
def true_risks(ending: str, n_subjects: int = POPULATION) -> np.ndarray:
    runs = (cohort(ending, n_subjects, 0, policy).data for policy in POLICIES.values())
    return np.array([data["y"][data["visit"] < VISITS].sum() / n_subjects for data in runs])


def weighted_risk(data: pd.DataFrame, policy: Policy) -> float:
    """By inverse weighting: the Kaplan-Meier risk among those who have followed the policy."""
    terms = sm.add_constant(data[["health", "age", "last"]])
    chance = sm.Logit(data["a"], terms).fit(disp=0).predict()
    steps = (data["a"] == policy(data)) / np.where(data["a"] == 1, chance, 1 - chance)
    weights = steps.groupby(data["id"]).cumprod()
    hazards = (weights * data["y"]).groupby(data["visit"]).sum() / weights.groupby(
        data["visit"]
    ).sum()
    return 1 - (1 - hazards[:VISITS]).prod()


def risks(sample: simulation.Sample, ending: str) -> list[list[float]]:
    options = {"death": "dead"} if ending == "competing" else {}
    found = model(sample, **options).fit_adaptive().compare_strategies(STRATEGIES, VISITS)
    table = found.means.xs(VISITS, level="visits")
    weighted = [weighted_risk(sample.data, policy) for policy in POLICIES.values()]
    return [*table[["mean", "lower", "upper"]].to_numpy().T.tolist(), weighted]


def wearing(
    size: float = 1.0, n_subjects: int = 600, rng: Any = None, policy: Policy | None = None
) -> simulation.Sample:
    """Treatment relieves today, and adds to a burden that harms for long, above all the frail."""
    rng, visits = np.random.default_rng(rng), []
    (burden, level), frail = rng.normal(size=(2, n_subjects)), rng.integers(2, size=n_subjects)
    last = np.zeros(n_subjects)
    for visit in range(VISITS):
        pain, other, noise, drift = rng.normal(size=(4, n_subjects))
        now = pd.DataFrame(
            {"visit": visit, "burden": burden, "pain": pain, "other": other, "frail": frail}
        ).assign(last=last)
        drawn = 1 * (rng.random(n_subjects) < expit(0.5 * pain - 0.3 * burden + 0.4 * last - 0.2))
        now["a"] = policy(now) if policy else drawn
        relief = size * now["a"] * (0.6 + 0.4 * pain)
        now["y"] = relief - 0.7 * burden + 0.4 * other + 0.3 * level + 0.6 * noise
        visits.append(now)
        last = now["a"].to_numpy()
        burden = 0.65 * burden + size * last * (0.3 + 0.7 * frail) + 0.5 * drift
    return stacked_sample(visits, "y ~ a * (burden + pain + other + frail + last)")


def best_for_wearing(now: pd.DataFrame) -> pd.Series:
    lasting = (1 - 0.65 ** (VISITS - 1 - now["visit"])) / 0.35
    return 1 * (0.6 + 0.4 * now["pain"] > 0.7 * (0.3 + 0.7 * now["frail"]) * lasting)


def gain_of(policy: Policy, size: float = 1.0, n_subjects: int = 20_000) -> float:
    """In a subject's total, over never treating. Both runs draw the same chances."""
    runs = (
        wearing(size, n_subjects, 0, each).data["y"].sum() for each in (policy, POLICIES["never"])
    )
    return float(np.subtract(*runs)) / n_subjects


def regime(sample: simulation.Sample, size: str) -> list[float]:
    rule = model(sample).fit_adaptive().treatment_rule(VISITS)
    gain = gain_of(lambda now: rule.assign(now, VISITS - now["visit"]), float(size))
    row = rule.value.loc["rule"]
    covers, claims = row["lower"] <= gain <= row["upper"], row["lower"] > 0
    return [gain, row["effect"], float(covers), float(claims)]


def losing(
    cause: str = "outcome and arm", n_subjects: int = 1500, rng: Any = None
) -> simulation.Sample:
    """A trial of four visits with no effect, which about a third leave for this `cause`."""
    rng, visits = np.random.default_rng(rng), []
    (age, level), arm = rng.normal(size=(2, n_subjects)), rng.integers(2, size=n_subjects)
    there = np.ones(n_subjects, dtype=bool)
    for visit in range(4):
        y = 0.8 * age + 1.4 * level + rng.normal(size=n_subjects)
        pull = {"nothing": 0, "age and arm": (0.5 + 0.6 * arm) * age}.get(cause, 0.6 * arm * y)
        leaves = rng.random(n_subjects) < expit(pull - 2.1)
        now = pd.DataFrame({"visit": visit, "age": age, "a": arm, "y": y})
        visits.append(now.assign(dead=leaves & (cause == "death"))[there])
        there = there & ~leaves
    return stacked_sample(visits, "y ~ a * (age + C(visit))")


def last_visit(sample: simulation.Sample, dropout: str) -> list[float]:
    options = {"dropout": False} if dropout == "False" else {}
    results = model(sample, propensity_scores=0.5, death="dead", **options).fit_adaptive()
    row = results.average_effect("visit").iloc[-1]
    covers = row["lower"] <= 0 <= row["upper"]
    return [row["effect"], row["std_err"], float(covers), float(bool(results.selected_modifiers))]


def _percent(shares: Any) -> list[str]:
    return [f"{100 * share:.1f}" for share in shares]


def dropout_table(cells: Cells) -> None:
    rows, cases = [], [(c, "default") for c in ("nothing", "age and arm", "outcome and arm")]
    for cause, dropout in [*cases, ("outcome and arm", "False")]:
        runs = np.array(
            cells.each(Design(losing, {"cause": cause}, 200), last_visit, dropout=dropout)
        )
        bias, error, *shares = runs.mean(axis=0)
        rows.append(
            [
                cause,
                dropout,
                *(f"{v:.3f}" for v in (bias, runs[:, 0].std(), error)),
                *_percent(shares),
            ]
        )
    headers = ["leaving depends on", "dropout=", "bias", "spread", "standard error"]
    headers += ["covered, %", "false modifier, %"]
    write_table("dropout", headers, rows, "The last visit's effect. 200 trials of 1,500 subjects.")


def risk_table(cells: Cells) -> None:
    rows = []
    for ending in ("closes", "competing", "drop out"):
        runs, truth = (
            cells.each(Design(cohort, {"ending": ending}, 100), risks, ending=ending),
            true_risks(ending),
        )
        risk, lower, upper, weighted = np.swapaxes(runs, 0, 1)
        covered = _percent(np.mean((lower <= truth) & (truth <= upper), axis=0))
        for k, name in enumerate(STRATEGIES):
            figures = [
                f"{v:.3f}" for v in (truth[k], risk[:, k].mean() - truth[k], risk[:, k].std())
            ]
            peer = f"{weighted[:, k].std():.3f}" if ending == "closes" else ""
            rows.append([ending, name, *figures, covered[k], peer])
    headers = [
        "follow-up",
        "strategy",
        "true risk",
        "bias",
        "spread",
        "covered, %",
        "spread by weighting",
    ]
    write_table("risks", headers, rows, "The risk over six visits. 100 samples of 3,000 subjects.")


def regime_table(cells: Cells) -> None:
    rows = []
    for size in (1.0, 0.0):
        runs = cells.each(Design(wearing, {"size": size}, 50), regime, size=str(size))
        gain, estimate, *shares = np.mean(runs, axis=0)
        gains = (gain_of(best_for_wearing, size), gain, estimate)
        rows.append(
            ["as described" if size else "none", *(f"{g:.2f}" for g in gains), *_percent(shares)]
        )
    headers = ["effect", "best gain", "rule's gain", "estimate", "covered, %", "claims a gain, %"]
    write_table("regimes", headers, rows, "50 samples of 600 subjects.")


TABLES = {"dropout": dropout_table, "risks": risk_table, "regimes": regime_table}
