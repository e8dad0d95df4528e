"""Simulations of what the package adds to the paper."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from penalizedg import compare_cov_structs, simulation

from ..rst import write_table
from .cells import Cells, Design, failures, fit, precision, standard
from .paper import published_cells

METHODS: dict[str, dict[str, Any]] = {
    "dric": {},
    "wald": {"criterion": "wald"},
    "stepwise": {"criterion": "stepwise"},
    "standardize=False": {"standardize": False},
}


def _exact_selection(
    name: str, cells: Cells, designs: list[tuple[str, Design, Any]], methods: list[str]
) -> None:
    rows, studies = [], []
    for label, design, theirs in designs:
        found = [
            cells.study(design, cov_struct="exchangeable", **METHODS[method]) for method in methods
        ]
        rows.append([label, theirs, *(f"{study['EXACT']:.1f}" for study in found)])
        studies += found
    note = f"{failures(studies)} {precision(studies)}"
    write_table(name, ["design", "paper", *methods], rows, note)


def exchangeable(*tables: str) -> list[tuple[str, Design, Any]]:
    found = (cell for table in tables for cell in published_cells(table))
    return [
        (label, design, theirs["EXACT"])
        for label, design, structure, theirs in found
        if structure == "exchangeable"
    ]


def criteria(cells: Cells) -> None:
    hardest = ("setting 2, variance 4, rho 0", "setting 2, n 200, drives both", "K 100, n 200")
    designs = [c for c in exchangeable("main", "past_both", "high_dimension") if c[0] in hardest]
    designs += [("no modifier", standard(blip={}), "")]
    _exact_selection("criteria", cells, designs, ["wald", "stepwise"])


def unscaled(cells: Cells) -> None:
    designs = [cell for cell in exchangeable("main") if cell[0].startswith("setting 2, variance 4")]
    _exact_selection("unscaled", cells, designs, ["dric", "standardize=False"])


def path_diagnosis(sample: simulation.Sample) -> list[float]:
    """Whether the true model is on the path, and whether Wald's choice has a false modifier."""
    results = fit(sample, "wald", cov_struct="exchangeable")
    true = sample.truth != 0
    on_path = ((results.params_path[true.index] != 0) == true).all(axis=1).any()
    return [float(on_path), float(((results.blip_params != 0) & ~true).any())]


def on_path(cells: Cells) -> None:
    wanted = ("setting 2, variance 4", "setting 2, n 200", "K 100, n 200")
    rows = []
    for label, design, _ in exchangeable("main", "past_treatment", "past_both", "high_dimension"):
        if label.startswith(wanted):
            shares = 100 * np.mean(cells.each(replace(design, n_reps=200), path_diagnosis), axis=0)
            rows.append([label, *(f"{share:.1f}" for share in shares)])
    write_table(
        "on_path", ["design", "true model on the path", "wald keeps a false modifier"], rows
    )


def carry_over(rng: Any) -> simulation.Sample:
    """The last treatment affects the outcome, and only the propensity model knows of it."""
    blip = {"l1": -2.5, "l2": 1.5, "l3": 1.5, "l4": 1.5, "l5": 1.5}
    sample = simulation.standard(2000, blip=blip, exp_coef=0, rng=rng)
    return replace(sample, formula=sample.formula.replace(" + alag", ""))


def feedback_pvalue(sample: simulation.Sample) -> float:
    return fit(sample, cov_struct="exchangeable", weighting="gee").feedback_test().pvalue


def feedback(cells: Cells) -> None:
    design, rows, studies = Design(carry_over), [], []
    for structure, weighting in (
        ("independence", "gee"),
        ("exchangeable", "gee"),
        ("exchangeable", "sequential"),
        ("exchangeable", None),
    ):
        studies.append(cells.study(design, cov_struct=structure, weighting=weighting))
        main = studies[-1]["terms"]["a"]
        rows.append(
            [
                structure,
                weighting or "default",
                f"{main['bias']:.3f}",
                f"{main['empirical_se']:.3f}",
                f"{main['coverage']:.1f}",
            ]
        )
    write_table(
        "sequential", ["structure", "weighting", "bias", "SD", "coverage"], rows, failures(studies)
    )
    designs = {
        "carry-over, n 2,000": design,
        **{f"both models right, n {n:,}": standard(n, exp_coef=0) for n in (200, 2000)},
    }
    rows = [
        [label, f"{100 * np.mean(np.less(cells.each(each, feedback_pvalue), 0.05)):.1f}"]
        for label, each in designs.items()
    ]
    write_table("feedback", ["design", "rejections at 5%"], rows)


def interval_misses(sample: simulation.Sample, criterion: str = "dric") -> dict[str, list[float]]:
    """For each method: the reported intervals, those that miss, and their total width."""
    results = fit(sample, criterion, cov_struct="exchangeable")
    tables = {method: results.post_selection(method) for method in ("one_step", "simultaneous")}
    tables = {"naive": results.summary_frame().loc[tables["one_step"].index], **tables}
    truth = sample.truth[tables["naive"].index]
    return {
        method: [
            len(table),
            int((~truth.between(table["lower"], table["upper"])).sum()),
            (table["upper"] - table["lower"]).sum(),
        ]
        for method, table in tables.items()
    }


def post_selection(cells: Cells) -> None:
    designs = {
        "setting 1": standard(200, 1),
        "setting 2, variance 4, rho 0": standard(200, 2, variance=4, rho=0),
        "setting 2, variance 4, rho 0.25": standard(200, 2, variance=4, rho=0.25),
        "no modifier": standard(blip={}),
    }
    runs = {label: cells.each(design, interval_misses) for label, design in designs.items()}
    runs["no modifier, wald"] = cells.each(standard(blip={}), interval_misses, criterion="wald")
    rows = []
    for label, found in runs.items():
        for method in found[0]:
            reported, missed, width = np.transpose([each[method] for each in found])
            relative = width.sum() / sum(each["naive"][2] for each in found)
            rows.append(
                [
                    label,
                    method,
                    f"{100 * missed.sum() / reported.sum():.1f}",
                    f"{100 * np.mean(missed == 0):.1f}",
                    f"{relative:.2f}",
                ]
            )
    write_table(
        "post_selection",
        ["design", "method", "intervals that miss", "fits with all covered", "width over naive"],
        rows,
    )


def curved(rng: np.random.Generator) -> simulation.Sample:
    """Treatment and outcome both rise with x squared, which the formula leaves out."""
    data = pd.DataFrame({"id": np.repeat(np.arange(500), 6), "visit": np.tile(np.arange(6), 500)})
    data["x"], data["z"] = rng.uniform(-2, 2, (2, len(data)))
    data["a"] = (rng.random(len(data)) < expit(data["x"] ** 2 - 1.5 + 0.5 * data["z"])).astype(int)
    noise = rng.standard_normal(500)[data["id"]] + rng.standard_normal(len(data))
    data["y"] = data["x"] ** 2 + data["z"] + data["a"] * (1 + data["z"]) + noise
    return simulation.Sample(data, pd.Series({"a": 1.0, "a:x": 0.0, "a:z": 1.0}), "y ~ a * (x + z)")


def _trees() -> Any:
    from sklearn.ensemble import HistGradientBoostingClassifier

    return HistGradientBoostingClassifier(max_depth=2, max_iter=60)


def boosted_fit(sample: simulation.Sample) -> Any:
    return fit(sample, propensity_model=_trees())


def corrected_average(sample: simulation.Sample, propensity: str) -> list[float]:
    model = sample.model(propensity_model=_trees() if propensity == "boosted trees" else None)
    return model.fit_adaptive().average_effect().iloc[0][["effect", "lower", "upper"]].tolist()


def boosted(cells: Cells) -> None:
    studies = {
        "logistic": cells.study(Design(curved)),
        "boosted trees": cells.study(Design(curved), boosted_fit),
    }
    mains = {name: study["terms"]["a"] for name, study in studies.items()}
    rows = [
        ["fit()", name, f"{a['bias']:.3f}", f"{a['empirical_se']:.3f}", f"{a['coverage']:.1f}"]
        for name, a in mains.items()
    ]
    for name in ("boosted trees", "learned"):
        effects, lower, upper = np.transpose(
            cells.each(Design(curved), corrected_average, propensity=name)
        )
        coverage = f"{100 * np.mean((lower < 1) & (upper > 1)):.1f}"
        rows.append(
            ["fit_adaptive()", name, f"{effects.mean() - 1:.3f}", f"{effects.std():.3f}", coverage]
        )
    write_table(
        "boosted",
        ["fit", "propensity", "bias", "SD", "coverage"],
        rows,
        failures(list(studies.values())),
    )


def ranking(sample: simulation.Sample) -> list[str]:
    return list(compare_cov_structs(sample.model(), pen_wt=0).index)


def structures(cells: Cells) -> None:
    names, rows = ["Independence", "Exchangeable", "Autoregressive", "Unstructured"], []
    for truth in ("exchangeable", "ar1"):
        found = cells.each(standard(exp_coef=0, structure=truth), ranking)
        rows.append(
            [
                truth,
                *(f"{100 * np.mean([order[0] == name for order in found]):.1f}" for name in names),
            ]
        )
    write_table("structures", ["true structure", *names], rows)


TABLES = {
    table.__name__: table
    for table in (
        post_selection,
        feedback,
        structures,
        boosted,
        criteria,
        unscaled,
        on_path,
    )
}
