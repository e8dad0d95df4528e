"""Ordinary studies that a linear formula, fitted as written, would get wrong."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from penalizedg import PenalizedGWarning
from penalizedg.simulation import Sample

from ..rst import write_table
from .cells import Cells, Design
from .shapes import covariates
from .studies import _cohort, _sample

N_REPS = 200


def drift(rng: Any) -> Sample:
    """More are treated as the study goes on, and the outcome rises by itself."""
    data, names = _cohort(rng, 200, 6, 3)
    data["a"] = rng.binomial(1, expit(data["visit"] / 3 + data["x1"] / 2 - 1))
    data["y"] += data["x1"] + data["visit"] / 6
    return _sample(data.assign(effect=0.5), names, [], 0.5)


def diffuse(kind: str, rng: Any) -> Sample:
    """Ten squares, or ten products of neighbours, each a weak confounder."""
    data, names = _cohort(rng, 300, 4, 10)
    x = data[names].to_numpy()
    terms = (x**2 - 1) / np.sqrt(2) if kind == "curves" else x * np.roll(x, 1, axis=1)
    data["a"] = rng.binomial(1, expit(0.15 * terms.sum(axis=1)))
    data["y"] += data["x1"] + 0.09 * terms.sum(axis=1)
    return _sample(data.assign(effect=0.5), names, [], 0.5)


def only_the_sick(rng: Any) -> Sample:
    """The healthy are almost never treated, and would gain nothing."""
    data, names = _cohort(rng, 500, 4, 4)
    data["a"] = rng.binomial(1, expit(2 * (data["x1"] - 1)))
    data = data.assign(y=data["y"] + data["x1"], effect=data["x1"].clip(0))
    return _sample(data, names, ["x1"], stats.norm.pdf(0))


def cluster_trial(count: int, rng: Any) -> Sample:
    """Half of the clinics are treated. x4 and x5 describe the clinic."""
    data, names = _cohort(rng, 22 * count, 2, 5)
    data["clinic"] = rng.choice(count, 22 * count, p=rng.dirichlet(np.full(count, 6)))[data["id"]]
    data["x4"], data["x5"], level = rng.normal(size=(3, count))[:, data["clinic"]]
    data["a"] = rng.permutation(count)[data["clinic"]] % 2
    data["y"] += data["x1"] + 0.3 * data["x4"] + 0.4 * level
    return _sample(data.assign(effect=0.5), names, [], 0.5, cluster="clinic")


def jackknife_width(sample: Sample) -> float:
    """Of the 95% interval from least squares without interactions, leaving out each cluster."""
    data = sample.data
    design = np.column_stack([data["a"], np.ones(len(data)), data.filter(regex=r"^x\d")])
    others = data["clinic"].to_numpy() != data["clinic"].unique()[:, None]
    slopes = [np.linalg.lstsq(design[rows], data["y"][rows], rcond=None)[0][0] for rows in others]
    return float(2 * stats.t.ppf(0.975, df := len(slopes) - 1) * np.sqrt(df * np.var(slopes)))


def measures(sample: Sample) -> dict[str, Any]:
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always", PenalizedGWarning)
        results = sample.model().fit_adaptive()
        average, truth = results.average_effect().iloc[0], sample.truth.iloc[0]
    selected, true = results.evidence.query("selected")["rivals"], set(sample.modifiers)
    width = average["upper"] - average["lower"]
    return {
        "error": average["effect"] - truth,
        "std_err": average["std_err"],
        "covered": bool(average["lower"] <= truth <= average["upper"]),
        "warned": bool(given),
        "false claim": any(not covariates([t, *r]) & true for t, r in selected.items()),
        "widths": [width, jackknife_width(sample)] if "clinic" in sample.data else [],
    }


DESIGNS = {
    "drift": Design(drift, n_reps=N_REPS),
    "ten weak curves": Design(diffuse, {"kind": "curves"}, N_REPS),
    "ten weak products": Design(diffuse, {"kind": "products"}, N_REPS),
    "only the sick": Design(only_the_sick, n_reps=N_REPS),
    "trial of 16 clinics": Design(cluster_trial, {"count": 16}, N_REPS),
}


def ordinary(cells: Cells) -> None:
    rows, note = [], ""
    for label, design in DESIGNS.items():
        runs = pd.DataFrame(cells.each(design, measures))
        sizes = (runs["error"].mean(), runs["error"].std(), runs["std_err"].mean())
        shares = 100 * runs[["covered", "false claim", "warned"]].mean()
        rows.append([label, *(f"{x:.3f}" for x in sizes), *(f"{x:.1f}" for x in shares)])
        if len(widths := np.mean(list(runs["widths"]), axis=0)):
            note = (
                f"The trial's interval is {widths[0] / widths[1]:.2f} times as wide as that of "
                "least squares with a jackknife over clinics."
            )
    headers = ["design", "bias", "spread", "standard error", "coverage", "false claim", "warned"]
    write_table("ordinary", headers, rows, note)


TABLES = {"ordinary": ordinary}
