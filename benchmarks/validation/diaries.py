"""Simulations of a level for each subject, beside the fit that only adjusts for the past."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from penalizedg import SNMMPenalizedG, simulation

from ..rst import write_table
from .cells import Cells, Design

EFFECT, SUBJECTS, WARM_UP, REPS = 0.5, 150, 4, 200


def journal(
    visits: int, trait: float = 0.0, last: float = 0.0, usual: float = 0.0, rng: Any = None
) -> simulation.Sample:
    """Each subject has a hidden level, and a quarter of each outcome is carried into the next.

    The pulls on treatment are those of that `trait`, of the `last` outcome, and of the subject's
    `usual` one: the mean of all so far.
    """
    rng, frames = np.random.default_rng(rng), []
    hidden, x = rng.normal(size=(2, SUBJECTS))
    y = total = hidden + rng.normal(size=SUBJECTS)
    for j in range(WARM_UP + visits):
        x = 0.5 * x + rng.normal(size=SUBJECTS)
        odds = trait * hidden + last * y + usual * total / (j + 1) + 0.4 * x - 0.4
        a = rng.binomial(1, expit(odds))
        y = 0.8 * hidden + 0.25 * y + 0.4 * x + EFFECT * a + rng.normal(size=SUBJECTS)
        total = total + y
        frames.append(pd.DataFrame({"id": range(SUBJECTS), "visit": j, "x": x, "a": a, "y": y}))
    data = pd.concat(frames[WARM_UP:], ignore_index=True)
    return simulation.Sample(data, pd.Series(dtype=float), "y ~ a * x")


def average(sample: simulation.Sample, fit: str) -> list[float]:
    formula = f"{sample.formula} | id" if fit == "bar" else sample.formula
    model = SNMMPenalizedG.from_formula(formula, "id", sample.data, time="visit", treatment="a")
    row = model.fit_adaptive(history=True if fit == "past" else None).average_effect().iloc[0]
    return [row["effect"] - EFFECT, float(row["lower"] <= EFFECT <= row["upper"])]


def diaries_table(cells: Cells) -> None:
    drivers = {
        "a hidden trait and the last outcome": {"trait": 0.8, "last": 0.4},
        "the last outcome": {"last": 0.4},
        "the mean of all earlier outcomes": {"usual": 0.7},
    }
    fits = {"past": "``history=True``", "default": "the default", "bar": "``| id``"}
    rows = []
    for name, pulls in drivers.items():
        for visits in (8, 20):
            design, row = Design(journal, {"visits": visits, **pulls}, REPS), [name, str(visits)]
            for fit in fits:
                errors, covers = np.transpose(cells.each(design, average, fit=fit))
                row.append(f"{errors.mean():z.2f}, {errors.std():.3f}, {100 * covers.mean():.0f}%")
            rows.append(row)
    note = (
        f"Each cell has the bias, the standard deviation and the coverage. The true effect is "
        f"{EFFECT}. {REPS} samples of {SUBJECTS} subjects."
    )
    write_table("diaries", ["treatment follows", "visits", *fits.values()], rows, note)


TABLES = {"diaries": diaries_table}
