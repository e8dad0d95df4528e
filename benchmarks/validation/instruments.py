"""Simulations of a random offer, whose uptake a hidden cause of the outcome decides."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from penalizedg import SNMMPenalizedG, simulation

from ..rst import write_table
from .cells import Cells, Design

REPS = 100


def offers(
    once: bool = False,
    lapses: bool = True,
    pull: float = 2.5,
    carry: float = 0.0,
    modification: float = 0.0,
    n_subjects: int = 800,
    n_visits: int = 5,
    rng: Any = None,
) -> simulation.Sample:
    """Treatment adds 0.5 + `modification` b, of which `carry` is left at each next visit.

    The offer is drawn `once` or at each visit, and has this `pull` on the log odds of treatment.
    Unless the treatment `lapses`, the first one is kept.
    """
    rng, visits = np.random.default_rng(rng), []
    (need, age), b = rng.normal(size=(2, n_subjects)), rng.integers(2, size=n_subjects)
    offer, a, so_far = rng.integers(2, size=n_subjects), np.zeros(n_subjects, int), 0.0
    for visit in range(n_visits):
        offer = offer if once else rng.integers(2, size=n_subjects)
        urge = need + rng.logistic(size=n_subjects) + 0.4 * age + pull * (offer - 0.5)
        a = 1 * (urge > 0.2 * visit) if lapses or not visit else a
        so_far = carry * so_far + a * (0.5 + modification * b)
        y = so_far + need + 0.5 * age + 0.2 * visit + rng.normal(size=n_subjects)
        visits.append(
            pd.DataFrame({"visit": visit, "age": age, "b": b, "z": offer, "a": a, "y": y})
        )
    data = pd.concat(visits).rename_axis("id").reset_index().sort_values(["id", "visit"])
    truth = pd.Series({"a": 0.5 * sum(carry**k for k in range(n_visits if once else 1))})
    return simulation.Sample(data.reset_index(drop=True), truth, "y ~ a * (age + b)")


def model(data: pd.DataFrame, formula: str = "y ~ a * (age + b)", **options: Any) -> SNMMPenalizedG:
    options = {"time": "visit", "treatment": "a", "instrument": "z", **options}
    return SNMMPenalizedG.from_formula(formula, "id", data, **options)


def average(sample: simulation.Sample) -> list[float]:
    results, truth = model(sample.data).fit_adaptive(), sample.truth["a"]
    row = results.average_effect().iloc[0]
    plain = model(sample.data, instrument=None).fit().average_effect()["effect"].item()
    flags = (
        row["lower"] <= truth <= row["upper"],
        np.isinf(row["upper"]),
        results.selected_modifiers,
    )
    return [row["effect"] - truth, plain - truth, *(float(bool(flag)) for flag in flags)]


def instrument_table(cells: Cells) -> None:
    cases: dict[str, dict[str, Any]] = {
        "at each visit": {},
        "at each visit, and weak": {"pull": 0.2},
        "once; uptake is kept": {"once": True, "lapses": False},
        "once; uptake changes, effects last": {"once": True, "carry": 0.5},
    }
    rows = []
    for name, arguments in cases.items():
        runs = np.array(cells.each(Design(offers, arguments, REPS), average))
        biases = (f"{value:z.2f}" for value in np.median(runs[:, :2], axis=0))
        rows.append([name, *biases, *(f"{100 * v:.0f}" for v in runs[:, 2:].mean(axis=0))])
    headers = ["the offer is made", "median bias", "without the instrument", "covered, %"]
    headers += ["unbounded, %", "false modifier, %"]
    write_table("instruments", headers, rows, f"{REPS} samples of 800 subjects at 5 visits.")


TABLES = {"instruments": instrument_table}
