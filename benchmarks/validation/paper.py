"""The paper's tables with the default options, the published figure in brackets."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

from penalizedg import simulation

from ..rst import write_table
from .cells import Cells, Design, failures, high_dimension, precision, standard

PUBLISHED = json.loads(Path(__file__).with_name("published.json").read_text())
STRUCTURES = ("independence", "exchangeable", "unstructured")
SCORES = ("FN", "FP", "EXACT", "AFP")
SETTINGS = (1, 2)

# Each table's designs: a pair, printed side by side in the paper, for each block of rows.
SELECTION: dict[str, list[list[tuple[str, Design]]]] = {
    "main": [
        [
            (f"setting {s}, variance {v}, rho {r}", standard(200, s, variance=v, rho=r))
            for s in SETTINGS
        ]
        for v, r in product((1, 4), (0, 0.25))
    ],
    "large": [
        [
            (f"setting {s}, n 500, correlation {c}", standard(500, s, correlation=c))
            for s in SETTINGS
        ]
        for c in (0.4, 0.8)
    ],
    "unequal": [
        [(f"setting {s}, 4 to 6 visits", standard(500, s, n_visits=(4, 5, 6))) for s in SETTINGS]
    ],
    **{
        f"past_{what}": [
            [
                (f"setting {s}, n {n}, drives {what}", standard(n, s, past_outcome=what))
                for s in SETTINGS
            ]
            for n in (200, 500)
        ]
        for what in ("treatment", "both")
    },
    "high_dimension": [
        [(f"K {k}, n {n}", high_dimension(n, k)) for n in (200, 500)] for k in (50, 100)
    ],
}


def published_cells(table: str) -> Iterator[tuple[str, Design, str, dict[str, float]]]:
    """Each cell's label, design and structure, with the paper's scores."""
    for block, pair in enumerate(SELECTION[table]):
        for (side, (label, design)), (k, structure) in product(
            enumerate(pair), enumerate(STRUCTURES)
        ):
            row = PUBLISHED[table][3 * block + k][4 * side : 4 * side + 4]
            yield label, design, structure, dict(zip(SCORES, row, strict=True))


def selection(table: str, cells: Cells) -> None:
    rows, studies, short = [], [], []
    for label, design, structure, theirs in published_cells(table):
        studies.append(ours := cells.study(design, cov_struct=structure))
        figures = {
            s: f"{ours[s]:.{1 + (s == 'AFP')}f} [{theirs[s]:.{1 + (s == 'AFP')}f}]" for s in SCORES
        }
        if ours["EXACT"] < theirs["EXACT"] - 5 - 1e-9:
            short.append(label)
            figures["EXACT"] = f"**{figures['EXACT']}**"
        rows.append([label, structure, *figures.values()])
    note = f"{failures(studies)} {precision(studies)} Cells in bold: {len(short)}."
    write_table(table, ["design", "structure", *SCORES], rows, note)


def oracle_fit(sample: simulation.Sample, cov_struct: str) -> Any:
    """The true blip, under the same wrong treatment-free model."""
    formula = sample.formula.replace("a * ", "") + f" + a * ({' + '.join(sample.modifiers)})"
    return sample.model(formula=formula, cov_struct=cov_struct).fit(0)


def bias(name: str, first_visit: int, cells: Cells) -> None:
    terms = ["a", "a:l1", "a:l2", "a:l3", "a:l4", "a:l5", "a:alag"]
    rows, studies, gaps = [], [], []
    for block, (setting, structure) in enumerate(product(SETTINGS, STRUCTURES)):
        design = replace(standard(500, setting, correlation=0.8), first_visit=first_visit)
        both = (
            cells.study(design, cov_struct=structure),
            cells.study(design, oracle_fit, cov_struct=structure),
        )
        studies += both
        for (side, estimator), (k, score) in product(
            enumerate(("penalized", "oracle")), enumerate(("bias %", "SE1", "SE2"))
        ):
            found = [both[side]["terms"][term] for term in terms]
            ours = np.array(
                [(100 * abs(t["bias"] / t["truth"]), t["rmse"], t["sandwich_se"])[k] for t in found]
            )
            theirs = np.abs(PUBLISHED["bias"][3 * block + k][7 * side : 7 * side + 7])
            gaps += list(np.abs(ours - theirs)) * (k > 0)
            figures = [
                f"{a:.{3 if k else 1}f} [{b:.{2 if k else 1}f}]"
                for a, b in zip(ours, theirs, strict=True)
            ]
            rows.append([f"{setting}, {structure[:5]}., {estimator}", score, *figures])
    note = (
        f"Of the {len(gaps)} standard errors, {sum(gap > 0.02 for gap in gaps)} differ from the "
        f"paper's by over 0.02; the largest difference is {max(gaps):.3f}."
    )
    write_table(name, ["setting, structure, fit", "", *terms], rows, f"{failures(studies)} {note}")


def robustness(cells: Cells) -> None:
    rows, studies = [], []
    published = np.array(PUBLISHED["robustness"], dtype=float)
    for column, (scenario, structure) in enumerate(product((1, 2, 3, 4), STRUCTURES)):
        studies.append(
            ours := cells.study(
                Design(simulation.double_robustness, {"scenario": scenario}), cov_struct=structure
            )
        )
        kept = {term[2:]: scores["selected"] for term, scores in ours["terms"].items()}
        theirs = published[:, column]
        pairs = [
            (
                min(kept[name] for name in ("l1", "l2", "l3", "l4", "alag")),
                theirs[[0, 1, 2, 3, 7]].min(),
            ),
            (kept["l5"], theirs[4]),
            (kept["l6"], theirs[5]),
            (max(kept[f"x{k}"] for k in range(1, 11)), theirs[8:18].max()),
            *zip((ours[score] for score in SCORES[:3]), theirs[18:], strict=True),
        ]
        figures = [f"{a:.1f} [{b:.1f}]" for a, b in pairs]
        if ours["EXACT"] < theirs[-1] - 5 - 1e-9:
            figures[-1] = f"**{figures[-1]}**"
        rows.append([scenario, structure, *figures])
    headers = [
        "scenario",
        "structure",
        "least kept other modifier",
        "l5",
        "l6",
        "most kept x",
        *SCORES[:3],
    ]
    write_table("robustness", headers, rows, failures(studies))


def centred_least_squares(sample: simulation.Sample) -> Any:
    """Boruvka et al.'s estimator of the full blip. Centred on the propensity, its weights are 1."""
    data, terms = sample.data, sample.truth.index
    centred = (
        sm.Logit.from_formula(f"a ~ {sample.propensity}", data)
        .fit(disp=False)
        .resid_response.to_numpy()
    )
    columns = sm.add_constant(data[[term[2:] for term in terms[1:]]].to_numpy(float))
    exog = np.hstack([columns, centred[:, None] * columns])
    found = sm.GEE(data["y"].to_numpy(), exog, data["id"].to_numpy()).fit()
    return SimpleNamespace(
        **{k: pd.Series(getattr(found, k)[-len(terms) :], terms) for k in ("params", "bse")}
    )


def boruvka(cells: Cells) -> None:
    rows, studies = [], []
    for side, design in enumerate(
        (standard(200, 1, variance=1, rho=0.25), standard(500, 1, correlation=0.8))
    ):
        design = replace(design, first_visit=1)
        n = design.arguments["n_subjects"]
        both = (
            cells.study(design, cov_struct="independence"),
            cells.study(design, centred_least_squares),
        )
        studies += both
        for k, term in enumerate(both[0]["terms"]):
            ours = []
            for found in (study["terms"][term] for study in both):
                # The paper averages a dropped term's variance in as 0.
                average = np.nan_to_num(found["sandwich_se"]) * (found["selected"] / 100) ** 0.5
                ours += [n**0.5 * abs(found["bias"]), found["rmse"], average]
            theirs = PUBLISHED["boruvka"][k][6 * side : 6 * side + 6]
            rows.append(
                [n, term, *(f"{a:.2f} [{b:.2f}]" for a, b in zip(ours, theirs, strict=True))]
            )
    headers = [
        f"{who} {what}" for who in ("penalized", "Boruvka") for what in ("bias", "SE1", "SE2")
    ]
    write_table("boruvka", ["n", "term", *headers], rows, failures(studies))


TABLES = {
    **{table: partial(selection, table) for table in SELECTION},
    "bias": partial(bias, "bias", 1),
    "bias_all_visits": partial(bias, "bias_all_visits", 0),
    "robustness": robustness,
    "boruvka": boruvka,
}
