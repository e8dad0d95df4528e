"""Simulations of the event study, beside the two usual estimators."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from penalizedg import SNMMPenalizedG, simulation

from ..rst import write_table
from .cells import Cells, Design

REPS = 200


def laws(
    starts: tuple[int, ...] = (3, 5, 7, 99),
    n_subjects: int = 240,
    n_periods: int = 12,
    walk: float = 0.5,
    noise: float = 0.7,
    drift: float = 0.0,
    n_treated: int | None = None,
    rng: Any = None,
) -> simulation.Sample:
    """The `effect` grows with time, and faster in later cohorts. Errors are a `walk` plus `noise`.

    Subjects take the `starts` in turn, or only the first `n_treated` do. Those who start have a
    higher level, and move by `drift` in each period.
    """
    rng, ids, visits = np.random.default_rng(rng), *np.indices((n_subjects, n_periods))
    start = np.resize(starts, n_subjects)[ids]
    if n_treated is not None:
        start[n_treated:] = 99
    a, ever = visits >= start, start < n_periods
    effect = a * (0.5 + 0.04 * start * (visits - start))
    y = rng.normal(size=(n_subjects, 1)) + np.sin(visits) + ever * (1 + drift * visits) + effect
    y += walk * rng.normal(size=ids.shape).cumsum(axis=1) + noise * rng.normal(size=ids.shape)
    columns = {"id": ids, "visit": visits, "start": start, "a": 1 * a, "y": y, "effect": effect}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return simulation.Sample(data, pd.Series(dtype=float), "y ~ a")


def model(data: pd.DataFrame, formula: str = "y ~ a", **options: Any) -> SNMMPenalizedG:
    options = {"time": "visit", "treatment": "a", "assume": "parallel_trends", **options}
    return SNMMPenalizedG.from_formula(formula, "id", data, **options)


def by_imputation(data: pd.DataFrame) -> float:
    """Dummies for the subjects and the periods, fitted on the untreated rows."""
    dummies = pd.get_dummies(data[["id", "visit"]].astype("category"), dtype=float).to_numpy()
    untreated, y = data["a"].to_numpy() == 0, data["y"].to_numpy()
    rows = dummies[untreated]
    params = np.linalg.pinv(rows.T @ rows, hermitian=True, rcond=1e-10) @ (y[untreated] @ rows)
    return float(np.mean((y - dummies @ params)[~untreated]))


def from_last_period(data: pd.DataFrame) -> float:
    """Each cohort's change since its last untreated period, less that of the not yet treated."""
    y = data.pivot(index="id", columns="visit", values="y").to_numpy()
    starts, total = data.groupby("id")["start"].first().to_numpy(), 0.0
    for start in np.unique(starts):
        for now in range(start, y.shape[1]):
            change = y[:, now] - y[:, start - 1]
            total += np.sum(change[starts == start] - change[starts > now].mean())
    return total / data["a"].sum()


def overall(sample: simulation.Sample) -> list[float]:
    data, found = sample.data, model(sample.data).fit_adaptive().event_study()
    row, curve, treated = found.overall.iloc[0], found.effects, data[data["a"] == 1]
    truth = treated["effect"].mean()
    truths = treated.groupby(treated["visit"] - treated["start"])["effect"].mean()
    truths = truths.reindex(curve.index, fill_value=0.0)
    return [
        *(each - truth for each in (row["effect"], by_imputation(data), from_last_period(data))),
        float(row["lower"] <= truth <= row["upper"]),
        float(truths.between(curve["uniform_lower"], curve["uniform_upper"]).all()),
        float(found.pretrend["pvalue"] < 0.05),
    ]


def event_study_table(cells: Cells) -> None:
    few = {"starts": (7,), "n_subjects": 40}
    cases: dict[str, dict[str, Any]] = {
        "independent errors": {"walk": 0.0, "noise": 1.0},
        "partly lasting errors": {},
        "a random walk": {"walk": 1.0, "noise": 0.0},
        "1 treated of 40": {**few, "n_treated": 1},
        "4 treated of 40": {**few, "n_treated": 4},
        "the treated drift by 0.1": {"drift": 0.1},
    }
    rows = []
    for name, arguments in cases.items():
        runs = np.array(cells.each(Design(laws, arguments, REPS), overall))
        figures = (f"{value:z.3f}" for value in (runs[:, 0].mean(), *runs[:, :3].std(axis=0)))
        rows.append([name, *figures, *(f"{100 * v:.1f}" for v in runs[:, 3:].mean(axis=0))])
    headers = ["design", "bias", "spread", "by imputation", "from the last period"]
    headers += ["covered, %", "band covers, %", "pretrend rejects, %"]
    note = f"The overall effect. {REPS} samples of 12 periods, and 240 subjects unless stated."
    write_table("event_study", headers, rows, note)


TABLES = {"event_study": event_study_table}
