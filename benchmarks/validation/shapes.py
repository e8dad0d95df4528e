"""The adaptive fit where the formula is wrong or the data are untidy, and beside its peers."""

from __future__ import annotations

import itertools
import re
import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from penalizedg.simulation import Sample

from ..rst import write_table
from . import studies
from .cells import Cells, Design
from .peers import peer

N_REPS, PEER_REPS = 200, 30  # a causal forest takes seconds
WRONG_FORMULA = {
    **{
        f"real people, {s}": Design(studies.real_people, {"shape": s}, N_REPS)
        for s in studies.SHAPES
    },
    "curved in the confounder": Design(studies.curved_in_the_confounder, n_reps=N_REPS),
    "hidden threshold": Design(studies.hidden_threshold, n_reps=N_REPS),
}
METHODS = {"ours": "fit_adaptive()", "forest": "causal forest", "boosted": "DoubleML"}


def covariates(terms: Any) -> set[str]:
    return {name for term in terms for name in re.findall(r"\w+", term)} - {"curve"}


def ours(sample: Sample, option: str = "default", over: str = "all") -> dict[str, Any]:
    start, truth, true = time.process_time(), sample.truth.iloc[0], set(sample.modifiers)
    model = sample.model(**{"cluster": None} if option == "unclustered" else {})
    results = model.fit_adaptive(flexible=option != "rigid")
    average, seconds = results.average_effect(over=over).iloc[0], time.process_time() - start
    found, selected = covariates(results.selected_modifiers), results.evidence.query("selected")
    return {
        "exact": found == true,
        "false": bool(found - true),
        "power": len(found & true) / max(len(true), 1),
        "false claim": any(not covariates([t, *r]) & true for t, r in selected["rivals"].items()),
        "rivals": [len(each) for each in selected["rivals"]],
        "error": average["effect"] - truth,
        "covered": bool(average["lower"] <= truth <= average["upper"]),
        "rows": float(
            np.sqrt(np.mean((results.get_effect()["effect"] - sample.data["effect"]) ** 2))
        ),
        "seconds": seconds,
    }


def _percents(runs: pd.DataFrame, *keys: str) -> list[str]:
    return [f"{100 * runs[key].mean():.1f}" for key in keys]


def _runs(cells: Cells, design: Design, **options: str) -> pd.DataFrame:
    return pd.DataFrame(cells.each(design, ours, **options))


def shapes(cells: Cells) -> None:
    rows = []
    for label, design in WRONG_FORMULA.items():
        row = [label]
        for runs in (_runs(cells, design), _runs(cells, design, option="rigid")):
            row += [
                *_percents(runs, "exact"),
                f"{runs['error'].mean():.3f}",
                *_percents(runs, "covered"),
            ]
        rows.append(row)
    measures = ["right covariates", "bias", "coverage"]
    write_table("shapes", ["design", *measures, *(f"{each}, rigid" for each in measures)], rows)


def weak_lines(cells: Cells) -> None:
    design = Design(studies.weak_lines, n_reps=N_REPS)
    fits = {"flexible": _runs(cells, design), "rigid": _runs(cells, design, option="rigid")}
    rows = [[label, *_percents(runs, "power", "false")] for label, runs in fits.items()]
    write_table("weak_lines", ["fit", "true modifiers found", "FP"], rows)


def _compared(runs: pd.DataFrame) -> list[str]:
    rows = "" if runs["rows"].isna().all() else f"{runs['rows'].mean():.2f}"
    error = f"{np.sqrt(np.mean(runs['error'] ** 2)):.3f}"
    return [
        error,
        f"{runs['covered'].sum()} of {len(runs)}",
        rows,
        f"{runs['seconds'].median():.2f}",
    ]


def _acic(rng: Any, instance: int) -> Sample:
    return studies.acic(instance)


def peer_designs() -> dict[str, list[Design]]:
    groups = {label: [replace(d, n_reps=PEER_REPS)] for label, d in WRONG_FORMULA.items()}
    return groups | {"ACIC 2016": [Design(_acic, {"instance": k}, 1) for k in range(1, 11)]}


def peer_runs(cells: Cells, label: str, name: str) -> list[dict[str, Any]]:
    """Those of the method with this `name` on the designs with this `label`."""
    options = {"over": "treated" if "ACIC" in label else "all"}
    measure, options = (ours, options) if name == "ours" else (peer, {"name": name, **options})
    return [run for each in peer_designs()[label] for run in cells.each(each, measure, **options)]


def peers(cells: Cells) -> None:
    rows = []
    for label, (name, shown) in itertools.product(peer_designs(), METHODS.items()):
        runs = pd.DataFrame(peer_runs(cells, label, name))
        rows.append([label * (name == "ours"), shown, *_compared(runs)])
    headers = ["design", "method", "error of the average", "covered", "error of a row", "seconds"]
    write_table("peers", headers, rows)


def look_alikes(cells: Cells) -> None:
    rows = []
    for correlation, block, size in ((0.0, 12, 0.2), (0.7, 12, 0.2), (0.9, 3, 0.2), (0.9, 3, 0.4)):
        arguments = {"correlation": correlation, "block": block, "size": size}
        runs = _runs(cells, Design(studies.look_alikes, arguments, 300))
        rivals = f"{np.mean(list(itertools.chain(*runs['rivals']))):.1f}"
        rows.append([correlation, block, size, *_percents(runs, "false", "false claim"), rivals])
    headers = ["correlation", "block", "modification", "FP", "false claim", "rivals per term"]
    write_table("look_alikes", headers, rows)


def lasting(cells: Cells) -> None:
    rows = []
    for share in (0.0, 0.1, 0.5):
        runs = _runs(cells, Design(studies.lasting_treatment, {"switching": share}, 300))
        rows.append([f"{share:.0%}", f"{runs['error'].mean():.3f}", *_percents(runs, "covered")])
    write_table("lasting", ["subjects who switch", "bias", "coverage"], rows)


def clusters(cells: Cells) -> None:
    rows = []
    for count in (12, 30):
        design = Design(studies.clinics, {"count": count}, N_REPS)
        fits = (_runs(cells, design), _runs(cells, design, option="unclustered"))
        rows.append([count, *(p for runs in fits for p in _percents(runs, "covered", "false"))])
    headers = ["clinics", "coverage", "FP", "coverage without cluster=", "FP without cluster="]
    write_table("clusters", headers, rows)


TABLES = {
    table.__name__: table for table in (shapes, weak_lines, peers, look_alikes, lasting, clusters)
}
