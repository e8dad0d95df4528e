"""Simulations of sensitivity bounds, treatment rules and sustained effects."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from penalizedg import SNMMPenalizedG, simulation

from ..rst import write_table
from .cells import Cells, Design

VISITS, DURATIONS = 6, np.arange(1, 4)
POPULATION = 100_000  # subjects behind a truth that has no closed form


def _sample(formula: str, **columns: Any) -> simulation.Sample:
    """From columns shaped (subjects, visits). One of (subjects, 1) is constant within subjects."""
    shape = np.shape(columns["y"])
    columns = dict(zip(("id", "visit"), np.indices(shape), strict=True)) | columns
    data = pd.DataFrame({k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()})
    return simulation.Sample(data, pd.Series(dtype=float), formula)


def _model(
    sample: simulation.Sample, structure: str = "exchangeable", weighting: str | None = None
) -> SNMMPenalizedG:
    options = {"time": "visit", "treatment": "a", "cov_struct": structure, "weighting": weighting}
    return SNMMPenalizedG.from_formula(sample.formula, "id", sample.data, **options)


def hidden(kind: str, n_subjects: int = 300, rng: Any = None) -> simulation.Sample:
    """An effect of 1, and a confounder that is as harmful as its shares allow.

    So the true effect lies on the bound. The shares are in the columns of those names.
    """
    rng, shape = np.random.default_rng(rng), (n_subjects, VISITS)
    x, noise, surprise = rng.normal(size=(3, *shape))
    level, habit = rng.normal(size=(2, n_subjects, 1))
    u = rng.choice([-1.0, 1.0], (n_subjects, 1) if kind == "binary, constant" else shape)
    if kind.startswith("binary"):  # 1 / (pi (1 - pi)) is 4 without u, and 1 / 0.21 with it
        a, share = rng.binomial(1, 0.5 + 0.2 * u), 1 - 4 * 0.21
    else:  # a habit makes most of the dose's variance lie between subjects
        own = surprise + 2 * habit * (kind == "dose with habits")
        variance = 5 if kind == "dose with habits" else 1
        a, share = x + 0.5 * u + own, 0.25 / (0.25 + variance)
    y, explained = x + a + 0.5 * u + level + noise, 0.25 * (1 - share)
    shares = {"outcome_share": explained / (explained + 2), "treatment_share": share}
    return _sample("y ~ a * x", x=x, a=a, y=y, **shares)


def bounds(sample: simulation.Sample, method: str, structure: str) -> list[float]:
    results = getattr(_model(sample, structure, "gee" if method == "fit" else None), method)()
    shares = sample.data[["outcome_share", "treatment_share"]].iloc[0]
    row = results.sensitivity(**shares).iloc[0]
    return [row["effect"], row["least"], float(row["lower"] <= 1 <= row["upper"])]


def targeted(size: float, n_subjects: int = 300, rng: Any = None) -> simulation.Sample:
    """Two of eight candidates modify the effect, which is harmful at a quarter of the visits."""
    rng = np.random.default_rng(rng)
    x = rng.normal(size=(8, n_subjects, VISITS))
    x[1] = x[1, :, :1]
    a, effect = rng.binomial(1, expit(0.6 * x[0] - 0.4 * x[2])), size * (1 + x[0] - x[1])
    y = (
        np.abs(x[2])
        + x[3]
        + a * effect
        + rng.normal(size=(n_subjects, 1))
        + rng.normal(size=a.shape)
    )
    names = {f"x{k}": values for k, values in enumerate(x)}
    return _sample(f"y ~ a * ({' + '.join(names)})", a=a, y=y, effect=effect, size=size, **names)


def rule(sample: simulation.Sample) -> list[float]:
    found = _model(sample).fit_adaptive().treatment_rule(horizon=1)
    fresh, row = targeted(sample.data["size"][0], 5000, 0).data, found.value.loc["rule"]
    gain, best = (fresh["effect"] * found.assign(fresh)).mean(), fresh["effect"].clip(0).mean()
    covers, claims = row["lower"] <= gain <= row["upper"], row["lower"] > 0
    return [best, gain, row["effect"], float(covers), float(claims)]


def switching(n_subjects: int = 500, rng: Any = None) -> simulation.Sample:
    """Treatment raises x, which drives later treatment, modifies it and is in the outcome."""
    rng, shape = np.random.default_rng(rng), (n_subjects, VISITS + 1)
    x, a = np.zeros((2, *shape))
    for j in range(1, VISITS + 1):
        x[:, j] = 0.6 * x[:, j - 1] + 0.4 * a[:, j - 1] + rng.normal(size=n_subjects)
        a[:, j] = rng.binomial(1, expit(0.6 * x[:, j] + a[:, j - 1] - 0.7))
    x, last, a = x[:, 1:], a[:, :-1], a[:, 1:]
    y = (
        x
        + a * (1 + 0.4 * x)
        + 0.5 * last
        + rng.normal(size=(n_subjects, 1))
        + rng.normal(size=a.shape)
    )
    # Over k visits x keeps 0.6^(k - 1) of its start, and treatment adds 1 - 0.6^(k - 1) to it.
    kept = 0.6 ** (DURATIONS - 1)
    truths = {
        f"true{k}": 1 + 0.4 * own * x + 1.4 * (1 - own) + 0.5 * (k > 1)
        for k, own in zip(DURATIONS, kept, strict=True)
    }
    return _sample("y ~ a * (x + last)", x=x, a=a, last=last, y=y, **truths)


def starting(n_subjects: int = 500, rng: Any = None) -> simulation.Sample:
    """A treatment that never stops, and whose effect grows as the root of its duration."""
    rng = np.random.default_rng(rng)
    (x, noise), (b, level) = (
        rng.normal(size=(2, n_subjects, VISITS)),
        rng.normal(size=(2, n_subjects, 1)),
    )
    a = np.maximum.accumulate(rng.binomial(1, expit(0.5 * x + 0.4 * b - 1.5)), axis=1)
    duration, size = a.cumsum(axis=1), 1 + 0.5 * b
    truths = {f"true{k}": np.where(duration <= 1, size * np.sqrt(k), np.nan) for k in DURATIONS}
    y = x + b + size * np.sqrt(duration) + level + noise
    return _sample("y ~ a * (x + b)", x=x, b=b, a=a, y=y, **truths)


def true_sustained(data: pd.DataFrame) -> np.ndarray:
    return np.array([data[f"true{k}"][data["visit"] <= VISITS - k].mean() for k in DURATIONS])


def sustained(sample: simulation.Sample) -> list[list[float]]:
    table = _model(sample).fit_adaptive().sustained_effects(len(DURATIONS))
    return table[["effect", "lower", "upper"]].to_numpy().T.tolist()


def sensitivity_table(cells: Cells) -> None:
    rows, fits = [], [("fit_adaptive", "independence"), ("fit_adaptive", "exchangeable")]
    for kind in ("binary", "binary, constant", "dose", "dose with habits"):
        for method, structure in [*fits, ("fit", "exchangeable")]:
            runs = cells.each(
                Design(hidden, {"kind": kind}), bounds, method=method, structure=structure
            )
            effect, least, covered = np.mean(runs, axis=0)
            rows.append(
                [kind, method, structure, f"{effect:.3f}", f"{least:.3f}", f"{100 * covered:.1f}"]
            )
    headers = ["confounded treatment", "fit", "structure", "effect", "least", "covered, %"]
    write_table("sensitivity", headers, rows, "The true effect is 1. 500 samples of 300 subjects.")


def rule_table(cells: Cells) -> None:
    rows = []
    for size in (0.5, 0.15, 0.0):
        *gains, covered, claims = np.mean(
            cells.each(Design(targeted, {"size": size}, 150), rule), 0
        )
        shares = (f"{100 * covered:.1f}", f"{100 * claims:.1f}")
        rows.append([size, *(f"{gain:.3f}" for gain in gains), *shares])
    headers = [
        "average effect",
        "best gain",
        "rule's gain",
        "estimate",
        "covered, %",
        "claims a gain, %",
    ]
    write_table("rules", headers, rows, "150 samples of 300 subjects.")


def sustained_table(cells: Cells) -> None:
    rows = []
    for design in (Design(switching, n_reps=300), Design(starting, n_reps=300)):
        truth = true_sustained(replace(design, arguments={"n_subjects": POPULATION})(0).data)
        effect, lower, upper = np.swapaxes(cells.each(design, sustained), 0, 1)
        covered = 100 * np.mean((lower <= truth) & (truth <= upper), axis=0)
        for k, true, bias, share in zip(
            DURATIONS, truth, effect.mean(0) - truth, covered, strict=True
        ):
            rows.append(
                [design.generator.__name__, k, f"{true:.3f}", f"{bias:.3f}", f"{share:.1f}"]
            )
    headers = ["treatment", "visits", "true effect", "bias", "covered, %"]
    write_table("sustained", headers, rows, "300 samples of 500 subjects.")


TABLES = {"sensitivity": sensitivity_table, "rules": rule_table, "sustained": sustained_table}
