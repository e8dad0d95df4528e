"""Simulations of parallel trends and the placebo test, beside the ordinary fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from penalizedg import SNMMPenalizedG, add_lags, simulation

from ..rst import write_table
from .cells import Cells, Design

VISITS, WARM_UP, REPS = 7, 4, 200


def _frame(visits: list[dict[str, Any]]) -> pd.DataFrame:
    frames = (pd.DataFrame(each).assign(visit=j) for j, each in enumerate(visits))
    data = pd.concat(frames).rename_axis("id").reset_index()
    return data.sort_values(["id", "visit"], ignore_index=True)


def on_and_off(
    trait: float = 1.0, feedback: float = 0.0, n_subjects: int = 400, rng: Any = None
) -> simulation.Sample:
    """An effect of 1, and of 0.5 at the next visit.

    A hidden trait is in every outcome. `trait` is its pull on treatment, and `feedback` that of
    the last outcome.
    """
    rng, visits = np.random.default_rng(rng), []
    hidden, x, y = rng.normal(size=(3, n_subjects))
    b, a = rng.integers(2, size=n_subjects), np.zeros(n_subjects)
    for j in range(WARM_UP + VISITS):
        x, last = 0.6 * x + 0.8 * rng.normal(size=n_subjects), a
        a = rng.binomial(1, expit(trait * hidden + feedback * y + 0.5 * x + 0.6 * last - 0.6))
        y = hidden + 0.3 * np.sin(j) + 0.6 * x + 0.4 * b + a + 0.5 * last
        y = y + rng.normal(size=n_subjects)
        visits.append({"x": x, "b": b, "a": a, "y": y})
    return simulation.Sample(_frame(visits[WARM_UP:]), pd.Series(dtype=float), "y ~ a * (x + b)")


def staggered(
    cohorts: float = 0.0, drift: float = 0.0, n_subjects: int = 400, rng: Any = None
) -> simulation.Sample:
    """A treatment that never stops. Its `effect` grows as the root of its duration.

    Each later cohort's is larger by `cohorts`. The trait that drives the start also changes the
    outcome by `drift` at each visit, so that trends are parallel only if that is 0.
    """
    rng, visits = np.random.default_rng(rng), []
    hidden, x = rng.normal(size=(2, n_subjects))
    b, duration = rng.integers(2, size=n_subjects), np.zeros(n_subjects)
    for j in range(VISITS):
        x = 0.6 * x + 0.8 * rng.normal(size=n_subjects)
        a = (duration > 0) | (rng.random(n_subjects) < expit(hidden + 0.5 * x - 2) * (j > 0))
        duration = duration + a
        effect = a * (0.5 * np.sqrt(duration) + cohorts * (j - duration))
        y = hidden * (1 + drift * j) + 0.3 * np.sin(j) + 0.6 * x + 0.4 * b + effect
        y = y + rng.normal(size=n_subjects)
        visits.append({"x": x, "b": b, "a": 1 * a, "y": y, "effect": effect, "duration": duration})
    return simulation.Sample(_frame(visits), pd.Series(dtype=float), "y ~ a * (x + b)")


def _fit(data: pd.DataFrame, formula: str, assume: str, history: bool | None = None) -> Any:
    options = {"time": "visit", "treatment": "a", "assume": assume}
    return SNMMPenalizedG.from_formula(formula, "id", data, **options).fit_adaptive(history=history)


def _scores(row: pd.Series, truth: float, results: Any) -> list[float]:
    covers, rejects = row["lower"] <= truth <= row["upper"], results.placebo_test().pvalue < 0.05
    return [row["effect"] - truth, float(covers), float(rejects)]


def same_visit(sample: simulation.Sample, assume: str) -> list[float]:
    data, formula = sample.data, sample.formula
    assume, _, option = assume.partition(", ")
    if assume == "no_confounding":
        data = add_lags(data, ["a", "y"], groups="id", time="visit")
        formula += " + a_lag1 + y_lag1"
    results = _fit(data, formula, assume, False if option == "history=False" else None)
    return _scores(results.average_effect(over="treated").iloc[0], 1.0, results)


def _cells(runs: list[Any]) -> list[str]:
    bias, covered, rejects = np.mean(runs, axis=0)
    return [f"{bias:z.2f}", f"{100 * covered:.1f}", f"{100 * rejects:.1f}"]


_SCORES = ["bias", "covered, %", "placebo rejects, %"]


def trends_table(cells: Cells) -> None:
    drivers = {"a hidden trait": (1.0, 0.0), "the last outcome": (0.0, 0.5), "both": (1.0, 0.5)}
    rows = []
    for name, (trait, feedback) in drivers.items():
        design = Design(on_and_off, {"trait": trait, "feedback": feedback}, REPS)
        for assume in ("no_confounding", "no_confounding, history=False", "parallel_trends"):
            rows.append([name, assume, *_cells(cells.each(design, same_visit, assume=assume))])
    note = f"The true effect is 1. {REPS} samples of 400 subjects at {VISITS} visits."
    write_table("trends", ["treatment follows", "assume", *_SCORES], rows, note)


TABLES = {"trends": trends_table}
