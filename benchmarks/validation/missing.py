"""Simulations of fit_imputed, in designs that a careless imputer would spoil."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from penalizedg import fit_imputed, simulation

from ..rst import write_table
from .cells import Cells, Design

IMPUTATIONS, EFFECT = 5, 0.5


def _cohort(rng: np.random.Generator, n_subjects: int, visits: int) -> pd.DataFrame:
    """x and w correlate by 0.5 from visit to visit. u and the indicator b are constant."""
    ids = np.repeat(np.arange(n_subjects), visits)
    root = np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(*[np.arange(visits)] * 2)))
    x, w = (rng.normal(size=(2, n_subjects, visits)) @ root.T).reshape(2, -1)
    u, level = rng.normal(size=(2, n_subjects))[:, ids]
    b, noise = rng.integers(0, 2, n_subjects)[ids], 0.7 * (level + rng.normal(size=len(ids)))
    visit = np.arange(len(ids)) % visits
    return pd.DataFrame({"id": ids, "visit": visit, "x": x, "w": w, "u": u, "b": b, "y": noise})


def _sample(data: pd.DataFrame, chances: Any, rng: np.random.Generator, terms: str) -> Any:
    data["x"] = data["x"].mask(rng.random(len(data)) < chances)
    return simulation.Sample(data, pd.Series(dtype=float), f"y ~ a * (x + w + b){terms}")


def by_outcome(rng: np.random.Generator) -> Any:
    data = _cohort(rng, 400, 5).eval("x = 0.6 * w + 0.8 * x")
    data["a"] = rng.binomial(1, expit(0.6 * data["x"] + 0.3 * data["u"]))
    data["y"] += data.eval(f"x + 0.5 * u + a * ({EFFECT} + 0.5 * x)")
    data["u"] = data["u"].mask(rng.random(400)[data["id"]] < expit(data["b"] - 2))
    return _sample(data, expit(data.eval("0.6 * y * a + 0.4 * w - 1.1")), rng, " + a * u")


def written_product(rng: np.random.Generator) -> Any:
    data = _cohort(rng, 2000, 3)
    data["a"] = rng.binomial(1, expit(data["x"]))
    data["y"] += data.eval(f"x * (0.3 + 1.4 * b) + {EFFECT} * a")
    return _sample(data, 0.3, rng, " + x:b")


def unwritten_product(rng: np.random.Generator) -> Any:
    data = _cohort(rng, 600, 4)
    data["a"] = rng.binomial(1, expit(data["x"]))
    data["y"] += data.eval(f"x * (1 + w) + {EFFECT} * a")
    return _sample(data, 0.3, rng, "")


def lognormal(rng: np.random.Generator) -> Any:
    data = _cohort(rng, 500, 4).eval("x = exp(x)")
    data["a"] = rng.binomial(1, expit(0.6 * data["x"] - 1))
    data["y"] += data.eval(f"x + {EFFECT} * a")
    return _sample(data, 0.3, rng, "")


def pooled(sample: simulation.Sample) -> list[Any]:
    """The average and the two subgroups of b, and the terms that are confirmed."""
    options: dict[str, Any] = {"time": "visit", "treatment": "a", "cov_struct": "exchangeable"}
    seed = pd.util.hash_array(sample.data["y"].to_numpy()[:1])
    results = fit_imputed(
        sample.formula, "id", sample.data, n_imputations=IMPUTATIONS, rng=seed, **options
    )
    table = pd.concat([results.average_effect(), results.average_effect("b")])
    confirmed = results.evidence.query("confirmed").index
    return [table[["effect", "lower", "upper"]].to_numpy().T.tolist(), confirmed.tolist()]


def missing_table(cells: Cells) -> None:
    rows = []
    samples = {written_product: 200, unwritten_product: 100, lognormal: 100, by_outcome: 100}
    for generator, count in samples.items():
        tables, claims = zip(*cells.each(Design(generator, n_reps=count), pooled), strict=True)
        effect, lower, upper = np.swapaxes(tables, 0, 1)
        covered, true = (
            (lower <= EFFECT) & (upper >= EFFECT),
            {"x"} if generator is by_outcome else set(),
        )
        false = [bool(set(terms) - true) for terms in claims]
        shares = (f"{100 * np.mean(each):.1f}" for each in (covered[:, 0], covered[:, 1:], false))
        bias, spread = effect[:, 0].mean() - EFFECT, effect[:, 0].std()
        rows.append(
            [generator.__name__.replace("_", " "), count, f"{bias:.3f}", f"{spread:.3f}", *shares]
        )
    headers = [
        "design",
        "samples",
        "bias",
        "spread",
        "covered, %",
        "subgroups covered, %",
        "false claims, %",
    ]
    write_table("missing", headers, rows, f"Each sample is imputed {IMPUTATIONS} times.")


TABLES = {"missing": missing_table}
