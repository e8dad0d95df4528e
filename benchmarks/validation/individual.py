"""Each row's effect, and the test of modification, where modifiers are faint."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from penalizedg.simulation import Sample

from ..rst import write_table
from . import studies
from .cells import Cells, Design
from .peers import peer
from .shapes import peer_designs, peer_runs

N_REPS, FOREST_REPS = 200, 20  # a causal forest takes as long as fifty fits
NULL_REPS = 600  # enough to tell a rate of 7.5% from one of 5%
_CALLS = ("individual_effects", "get_effect")
# The number of modifiers among 20 candidates, and the standard deviation of the effect.
KINDS = {
    "none": (0, 0.0),
    "one faint": (1, 0.17),
    "four faint": (4, 0.22),
    "twenty faint": (20, 0.25),
    "twelve related": (12, 0.17),
    "three clear": (3, 0.7),
}


def faint(kind: str, rng: Any, subjects: int = 300, clinics: int = 0) -> Sample:
    """Equal slopes. The related modifiers correlate at 0.36, through a trait of the subject."""
    (count, spread), (data, names) = KINDS[kind], studies._cohort(rng, subjects, 6, 20)
    modifiers, options = names[:count], {"cluster": "clinic"} if clinics else {}
    if "related" in kind:
        data[modifiers] = 0.8 * data[modifiers] + 0.6 * rng.normal(size=(subjects, 1))[data["id"]]
    total = data[modifiers].sum(axis=1)
    data["effect"] = 0.3 + (spread * total / total.std() if count else 0.0)
    data["a"] = rng.binomial(1, expit((data["x1"] - data["x20"]) / 2))
    data = data.assign(y=1.2 * data["y"] + data["x1"], clinic=data["id"] % max(clinics, 1))
    return studies._sample(data, names, modifiers, 0.3, **options)


def skewed_dose(rng: Any) -> Sample:
    """Half of the doses are 0 and the rest lognormal. Subjects differ at random in their slope."""
    data, names = studies._cohort(rng, 300, 4, 4)
    data["a"] = rng.integers(2, size=len(data)) * rng.lognormal(data["x1"] / 2, 0.8)
    effect = rng.normal(0.5, 0.3, 300)[data["id"]]
    return studies._sample(data.assign(y=data["y"] + data["x1"], effect=effect), names, [], 0.5)


def _claims(results: Any) -> dict[str, Any]:
    rejects = results.modification_test().pvalue < 0.05
    return {"rejects": bool(rejects), "selects": bool(results.selected_modifiers)}


def claims(sample: Sample) -> dict[str, Any]:
    return _claims(sample.model().fit_adaptive())


def row_effects(sample: Sample) -> dict[str, Any]:
    results = sample.model().fit_adaptive()
    probable = results.inclusion_probabilities().loc[lambda each: each > 0.9].index
    found = {"probable": len(probable), "right": len(set(probable) & set(sample.modifiers))}
    for name in _CALLS:
        table = getattr(results, name)()
        truth = sample.data["effect"].loc[table.index]  # the fit may leave out first visits
        found[name] = float(np.sqrt(np.mean((table["effect"] - truth) ** 2)))
        found[f"{name} covers"] = float(truth.between(table["lower"], table["upper"]).mean())
    return {**found, **_claims(results)}


def _scores(error: pd.Series, covered: pd.Series) -> str:
    return f"{error.mean():.3f} ({100 * covered.mean():.0f})"


def _ours(runs: pd.DataFrame) -> list[str]:
    return [_scores(runs[name], runs[f"{name} covers"]) for name in _CALLS]


def _forest(runs: list[dict[str, Any]]) -> str:
    frame = pd.DataFrame(runs)
    return _scores(frame["rows"], frame["rows covered"])


def faint_effects(cells: Cells) -> None:
    rows = []
    for kind in KINDS:
        design = Design(faint, {"kind": kind}, N_REPS)
        runs = pd.DataFrame(cells.each(design, row_effects))
        forest = cells.each(replace(design, n_reps=FOREST_REPS), peer, name="forest")
        rows.append([kind, *_ours(runs), _ours(runs[:FOREST_REPS])[0], _forest(forest)])
    first = [f"first {FOREST_REPS}: {name}" for name in (_CALLS[0], "causal forest")]
    write_table("faint_effects", ["modifiers", *_CALLS, *first], rows)


def shaped_effects(cells: Cells) -> None:
    """On the samples of the table of peers."""
    rows = []
    for label, designs in peer_designs().items():
        runs = pd.DataFrame([run for each in designs for run in cells.each(each, row_effects)])
        rows.append([label, *_ours(runs), _forest(peer_runs(cells, label, "forest"))])
    write_table("shaped_effects", ["design", *_CALLS, "causal forest"], rows)


def faint_tests(cells: Cells) -> None:
    found = {k: cells.each(Design(faint, {"kind": k}, N_REPS), row_effects) for k in KINDS}
    without = {
        "none, 100 subjects": Design(faint, {"kind": "none", "subjects": 100}, NULL_REPS),
        "none, 20 clusters": Design(faint, {"kind": "none", "clinics": 20}, NULL_REPS),
        "none, skewed dose": Design(skewed_dose, n_reps=NULL_REPS),
    }
    found |= {label: cells.each(design, claims) for label, design in without.items()}
    rows = []
    for label, runs in found.items():
        means, sums = pd.DataFrame(runs).mean(), pd.DataFrame(runs).sum()
        right = f"{sums['right']:.0f} of {sums['probable']:.0f}" if "probable" in sums else ""
        rows.append([label, *(f"{100 * means[key]:.0f}" for key in ("rejects", "selects")), right])
    headers = ["modifiers", "test rejects", "any selected", "modifiers among terms above 0.9"]
    write_table("faint_tests", headers, rows)


TABLES = {table.__name__: table for table in (faint_effects, faint_tests, shaped_effects)}
