"""Risks under sustained strategies, beside a plain longitudinal TMLE on the same samples."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from penalizedg import simulation

from ..rst import write_table
from .cells import Cells, Design
from .courses import model, stacked_sample

LEAST_CHANCE = 0.01  # of having followed a strategy so far; the usual bound in a TMLE


class Cohort(NamedTuple):
    """The log odds of the event and of treatment, as they differ from an ordinary cohort's."""

    n_subjects: int = 3000
    n_visits: int = 8
    level: float = -3.5
    per_visit: float = 0.0
    frailty: float = 0.7
    bend: float = 0.0
    harm_with_age: float = 0.0
    starting: float = -1.5
    staying: float = 1.0
    indication: float = 0.7


COHORTS = {
    "a rare event": Cohort(level=-6.3),
    "risks that differ widely": Cohort(level=-4.5, frailty=1.5),
    "a hazard that falls": Cohort(level=-2.0, per_visit=-0.35),
    "harm to the old": Cohort(harm_with_age=0.6),
    "a curved hazard": Cohort(level=-4.0, frailty=0.45, bend=0.45),
    "only the ill start": Cohort(1000, 5, level=-1.6, frailty=0.1, staying=np.inf, indication=3.0),
    "24 visits, few starts": Cohort(1000, 24, level=-4.6, starting=-3.0, staying=3.3),
}


def follow(name: str, rng: object, arm: int | None = None, times: int = 1) -> simulation.Sample:
    """Illness brings both treatment and the event. Treatment eases it, and lowers the hazard."""
    c, rng, visits = COHORTS[name], np.random.default_rng(rng), []
    illness, age = rng.normal(size=(2, count := times * c.n_subjects))
    last, at_risk = np.zeros(count), np.ones(count, dtype=bool)
    for visit in range(c.n_visits):
        urge = np.where(last, c.staying, c.starting) + c.indication * illness
        a = np.full(count, arm) if arm is not None else 1 * (rng.logistic(size=count) < urge)
        odds = c.level + c.per_visit * visit + c.frailty * (illness + 0.8 * age)
        odds += c.bend * illness**2 + a * (c.harm_with_age * age - 0.5)
        y = 1 * (rng.logistic(size=count) < odds)
        now = {"visit": visit, "illness": illness, "age": age, "last": last, "a": a, "y": y}
        visits.append(pd.DataFrame(now)[at_risk])
        illness = 0.8 * illness - 0.2 * a + 0.6 * rng.normal(size=count)
        last, at_risk = a, at_risk & (y == 0)
    return stacked_sample(visits, "y ~ a * (illness + age + last)")


@cache
def true_risks(name: str) -> np.ndarray:
    runs = (follow(name, 0, arm, times=200).data for arm in (0, 1))
    never, always = (data["y"].sum() / data["id"].nunique() for data in runs)
    return np.array([never, always, always - never])


def _logistic(x: np.ndarray, y: np.ndarray, weights: object = 1.0, offset: object = 0.0):
    """A slight ridge keeps the slopes finite at a visit with few events."""
    slopes = np.zeros(x.shape[1])
    for _ in range(25):
        mean = expit(offset + x @ slopes)
        bread = x.T * (weights * mean * (1 - mean)) @ x + 1e-3 * np.eye(len(slopes))
        slopes += np.linalg.solve(bread, x.T @ (weights * (y - mean)) - 1e-3 * slopes).clip(-2, 2)
    return slopes


def tmle(data: pd.DataFrame, arm: int) -> float:
    """A regression for each visit, backwards, each targeted among those who followed so far."""
    data = data.assign(one=1.0)
    past = data[["one", "illness", "age", "last"]].to_numpy()
    chance = expit(past @ _logistic(past, data["a"].to_numpy()))
    so_far = pd.DataFrame({"chance": chance if arm else 1 - chance, "follows": data["a"] == arm})
    so_far = so_far.set_axis(data.index).astype(float).groupby(data["id"]).cumprod()
    data["weight"] = so_far["follows"] / so_far["chance"].clip(LEAST_CHANCE)
    risk = pd.Series(dtype=float)
    for _, rows in reversed(list(data.groupby("visit"))):
        target = np.where(rows["y"] == 1, 1, risk.reindex(rows["id"], fill_value=0))
        given = rows[["one", "illness", "age", "last", "a"]].to_numpy(float, copy=True)
        slopes = _logistic(given, target)
        given[:, -1] = arm
        odds = logit(expit(given @ slopes).clip(1e-6, 1 - 1e-6))
        shift = _logistic(given[:, :1], target, rows["weight"].to_numpy(), odds)
        risk = pd.Series(expit(odds + shift), rows["id"])
    return float(risk.mean())


def last_risks(sample: simulation.Sample) -> list[list[float]]:
    """Never, always and their difference: ours, its limits, and the TMLE's."""
    visits = int(sample.data["visit"].max()) + 1
    found = model(sample).fit_adaptive().compare_strategies(visits=visits)
    means = found.means.xs(visits, level="visits")[["mean", "lower", "upper"]]
    ours = np.vstack([means, found.effects[["effect", "lower", "upper"]].iloc[-1]])
    never, always = (tmle(sample.data, arm) for arm in (0, 1))
    return [*ours.T.tolist(), [never, always, always - never]]


def event_table(cells: Cells) -> None:
    rows = []
    for name in COHORTS:
        runs = cells.each(Design(follow, {"name": name}, 100), last_risks)
        (ours, lower, upper, theirs), truth = np.swapaxes(runs, 0, 1), true_risks(name)
        errors = [np.sqrt(np.mean((each - truth) ** 2, axis=0)) for each in (ours, theirs)]
        covered = np.mean((lower <= truth) & (truth <= upper), axis=0)
        figures = [truth[1], *np.transpose(errors)[1:].ravel()]
        rows.append([name, *(f"{v:.4f}" for v in figures), ", ".join(f"{v:.0%}" for v in covered)])
    headers = ["cohort", "true risk, always", "error", "TMLE's", "error of the difference"]
    headers += ["TMLE's", "covered: never, always, difference"]
    note = "Root mean square errors at the last visit, over 100 samples."
    write_table("events", headers, rows, note)


TABLES = {"events": event_table}
