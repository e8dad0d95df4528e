"""Whether a benchmark's limits reach the truth when a hidden confounder is just as strong."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from penalizedg import SNMMPenalizedG, simulation

from ..rst import write_table
from .cells import Cells, Design

VISITS, SAMPLES = 6, 200


def twins(slope: float, n_subjects: int = 300, rng: Any = None) -> simulation.Sample:
    """No effect. z confounds, and so does its hidden twin; x drives treatment with this slope."""
    rng, shape = np.random.default_rng(rng), (n_subjects, VISITS)
    x, z, hidden, noise = rng.normal(size=(4, *shape))
    a = rng.binomial(1, expit(slope * x + 0.6 * (z + hidden) - 1))
    y = 0.6 * (z + hidden) + 0.7 * rng.normal(size=(n_subjects, 1)) + noise
    subjects, visits = np.indices(shape)
    columns = {"id": subjects, "visit": visits, "x": x, "z": z, "a": a, "y": y}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return simulation.Sample(data, pd.Series(dtype=float), "y ~ a * (x + z)")


def benchmarked(sample: simulation.Sample) -> list[float]:
    options = {"time": "visit", "cov_struct": "exchangeable"}
    results = SNMMPenalizedG.from_formula(
        sample.formula, "id", sample.data, **options
    ).fit_adaptive()
    table = results.sensitivity(benchmark="z")
    row, (share,) = table.iloc[0], table.attrs["treatment_share"]
    return [
        row["effect"],
        share,
        row["upper"] - row["lower"],
        float(row["lower"] <= 0 <= row["upper"]),
    ]


def benchmark_table(cells: Cells) -> None:
    rows = []
    for slope in (0.5, 2.5, 4.0):
        runs = cells.each(Design(twins, {"slope": slope}, SAMPLES), benchmarked)
        *means, covered = np.mean(runs, axis=0)
        rows.append([slope, *(f"{mean:.2f}" for mean in means), f"{100 * covered:.1f}"])
    headers = ["log odds per SD of x", "effect", "treatment share", "width", "limits reach 0, %"]
    write_table(
        "benchmark", headers, rows, f"There is no effect. {SAMPLES} samples of 300 subjects."
    )


TABLES = {"benchmark": benchmark_table}
