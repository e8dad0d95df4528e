"""Time fit_imputed beside one fit_adaptive, and write the manual's table.

``python -m benchmarks.imputation``; run it on an otherwise idle machine.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from penalizedg import SNMMPenalizedG, fit_imputed

from .rst import write_table
from .speed import machine

VARYING, BASELINE = ["z1", "z2", "z3", "z4"], ["b1", "b2"]
FORMULA = f"y ~ a * ({' + '.join(VARYING + BASELINE)})"
OPTIONS = {"time": "visit", "cov_struct": "exchangeable"}
SUBJECTS, VISITS, IMPUTATIONS = 2000, 5, 20


def cohort(rng: np.random.Generator) -> pd.DataFrame:
    ids = np.repeat(np.arange(SUBJECTS), VISITS)
    data = pd.DataFrame({"id": ids, "visit": np.arange(len(ids)) % VISITS})
    for name in VARYING:
        data[name] = 0.6 * rng.normal(size=SUBJECTS)[ids] + 0.8 * rng.normal(size=len(ids))
    for name in BASELINE:
        data[name] = rng.normal(size=SUBJECTS)[ids]
    data["a"] = rng.binomial(1, expit(0.5 * data["z1"] + 0.5 * data["b1"]))
    noise = rng.normal(size=SUBJECTS)[ids] + rng.normal(size=len(ids))
    return data.assign(y=data.eval("z1 + z2 + b1 + a * (1 + 0.5 * z1)") + noise)


def with_gaps(data: pd.DataFrame, names: list[str], rng: np.random.Generator) -> pd.DataFrame:
    """Each of these covariates lacks a quarter of its values."""
    draws = {name: rng.random(len(data)) for name in names}
    gaps = {k: (v[data["id"]] if k in BASELINE else v) < 0.25 for k, v in draws.items()}
    return data.assign(**{name: data[name].mask(gaps[name]) for name in names})


def single(data: pd.DataFrame) -> None:
    SNMMPenalizedG.from_formula(FORMULA, "id", data, **OPTIONS).fit_adaptive().average_effect()


def pooled(data: pd.DataFrame | list[pd.DataFrame]) -> None:
    fit_imputed(FORMULA, "id", data, n_imputations=IMPUTATIONS, rng=0, **OPTIONS).average_effect()


def seconds(job: Callable[[], None], repeats: int) -> float:
    """The least processor time."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    rng = np.random.default_rng(0)
    data = cohort(rng)
    jitters = 0.3 * rng.normal(size=(IMPUTATIONS, len(data)))
    cases = {
        "20 completed frames": [data.assign(z1=data["z1"] + jitter) for jitter in jitters],
        "gaps in 2 of 6 covariates": with_gaps(data, ["z1", "b1"], rng),
        "gaps in all 6": with_gaps(data, VARYING + BASELINE, rng),
    }
    rows = []
    for name, given in cases.items():
        one, many = seconds(partial(single, data), 7), seconds(partial(pooled, given), 3)
        rows.append([name, f"{many:.1f}", f"{one:.2f}", f"{many / one:.0f}"])
    headers = ["data", "fit_imputed (s)", "fit_adaptive (s)", "single fits"]
    write_table("imputation", headers, rows, machine())


if __name__ == "__main__":
    main()
