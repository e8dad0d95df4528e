"""Simulations of the adaptive fit, other outcomes and treatments, and delayed effects."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from penalizedg import simulation

from ..rst import write_table
from .beyond import exchangeable
from .cells import Cells, Design, failures, high_dimension, standard

KINDS = (simulation.binary, simulation.count, simulation.dose, simulation.arms)
POPULATION = 50_000  # subjects; a true average is then known to a fifteenth of its standard error


def _halves(data: pd.DataFrame) -> pd.Series:
    return data["l1"] > 0


def _true_averages(design: Design) -> np.ndarray:
    """Overall, and in each half of l1."""
    sample = replace(design, arguments={**design.arguments, "n_subjects": POPULATION})(0)
    slopes = sample.truth.iloc[1:].rename(lambda term: term.partition(":")[2])
    effects = sample.truth.iloc[0] + sample.data[slopes.index] @ slopes
    return np.array([effects.mean(), *effects.groupby(_halves(sample.data)).mean()])


def adaptive_fit(sample: simulation.Sample) -> dict[str, Any]:
    results = sample.model(cov_struct="exchangeable").fit_adaptive()
    found, true = set(results.selected_modifiers), set(sample.modifiers)
    averages = pd.concat([results.average_effect(), results.average_effect(_halves(sample.data))])
    return {
        "exact": found == true,
        "false": bool(found - true),
        "rejects": results.modification_test().pvalue < 0.05,
        "limits": averages[["lower", "upper"]].to_numpy().tolist(),
        "first": int(sample.data.loc[results.resid.index, "visit"].min()),
    }


def _percent(runs: list[dict[str, Any]], key: str) -> str:
    return f"{100 * np.mean([run[key] for run in runs]):.1f}"


def _covered(limits: Any, truth: np.ndarray) -> np.ndarray:
    lower, upper = np.moveaxis(limits, -1, 0)
    return 100 * np.mean((lower <= truth) & (truth <= upper), axis=0)


def adaptive(cells: Cells) -> None:
    designs = exchangeable("main", "past_treatment", "past_both", "high_dimension")
    designs = [(label, design) for label, design, _ in designs if "n 500" not in label]
    label, design = next(each for each in designs if each[0] == "setting 2, n 200, drives both")
    designs += [
        ("K 20, n 200", replace(high_dimension(200, 20), n_reps=500)),
        (f"{label}, without the first visit", replace(design, first_visit=1)),
    ]
    rows = []
    for label, design in designs:
        runs = cells.each(design, adaptive_fit)
        # A fit that adjusts for the past may leave out first visits, and averages over the rest.
        firsts = [run["first"] for run in runs]
        truths = {k: _true_averages(replace(design, first_visit=k)) for k in set(firsts)}
        truth = np.array([truths[k] for k in firsts])
        overall, *halves = _covered([run["limits"] for run in runs], truth)
        coverage = [f"{overall:.1f}", f"{np.mean(halves):.1f}"]
        rows.append([label, _percent(runs, "exact"), _percent(runs, "false"), *coverage])
    headers = ["design", "EXACT", "FP", "average covered", "subgroups covered"]
    write_table("adaptive", headers, rows)


def rare_conditions(rng: np.random.Generator) -> simulation.Sample:
    """Ten more candidates, which 3%, 4% and so on to 12% of the subjects have."""
    sample = simulation.standard(300, blip={}, rng=rng)
    data = sample.data.copy()
    for k in range(1, 11):
        data[f"x{k}"] = (rng.permutation(300) < 3 * (k + 2)).astype(int)[data["id"]]
    return replace(sample, data=data)


def no_modifier(cells: Cells) -> None:
    designs = {
        "200 subjects": standard(blip={}),
        "40 subjects, 30 visits": standard(40, n_visits=30, blip={}),
        "40 subjects, 6 visits": standard(40, blip={}),
        "rare conditions": Design(rare_conditions),
        **{kind.__name__: Design(kind, {"modification": 0}) for kind in KINDS},
    }
    runs = {label: cells.each(design, adaptive_fit) for label, design in designs.items()}
    rows = [[k, _percent(each, "false"), _percent(each, "rejects")] for k, each in runs.items()]
    write_table("no_modifier", ["design", "any modifier reported", "test rejects at 5%"], rows)


def warns_of_a_dropped_modifier(sample: simulation.Sample) -> bool:
    return "penalty dropped" in str(sample.model(cov_struct="exchangeable").fit().summary())


def dropped(cells: Cells) -> None:
    wanted = ("setting 1, variance 1, rho 0", "setting 2, variance 4, rho 0")
    rows = [
        [label, f"{100 * np.mean(cells.each(design, warns_of_a_dropped_modifier)):.1f}"]
        for label, design, _ in exchangeable("main")
        if label in wanted
    ]
    write_table("dropped", ["design", "fits that warn"], rows)


def unpenalized(sample: simulation.Sample) -> Any:
    return sample.model(cov_struct="exchangeable").fit(0)


def kinds(cells: Cells) -> None:
    rows, studies = [], []
    for kind in KINDS:
        for scenario, right in ((1, "propensity"), (2, "treatment-free")):
            design = Design(kind, {"scenario": scenario})
            studies.append(cells.study(design, unpenalized))
            terms = pd.DataFrame(studies[-1]["terms"]).T.query("truth != 0")
            bias, coverage = (terms["bias"] / terms["empirical_se"]).abs().max(), terms["coverage"]
            spread = f"{coverage.min():.1f} to {coverage.max():.1f}"
            exact = _percent(cells.each(design, adaptive_fit), "exact")
            rows.append([kind.__name__, right, f"{bias:.2f}", spread, exact])
    headers = ["design", "right model", "largest bias / SD", "coverage", "EXACT"]
    write_table("kinds", headers, rows, failures(studies))


def lags(sample: simulation.Sample) -> dict[str, Any]:
    delayed = sample.model(cov_struct="exchangeable").fit_adaptive().delayed_effects(2)
    table = pd.concat([delayed.average_effect(), delayed.average_effect(cumulative=True)[1:]])
    return {
        "selected": list(delayed.selected_modifiers.values()),
        "effects": table["effect"].tolist(),
        "limits": table[["lower", "upper"]].to_numpy().tolist(),
    }


def delayed(cells: Cells) -> None:
    runs, truth = cells.each(Design(simulation.delayed), lags), np.array([1, 0.6, 0.3, 1.6, 1.9])
    errors = np.array([run["effects"] for run in runs]) - truth
    exact = [
        f"{100 * np.mean([run['selected'][lag] == true for run in runs]):.1f}"
        for lag, true in enumerate([["l2"], ["l1"], []])
    ]
    columns = [
        ["lag 0", "lag 1", "lag 2", "lags 0 to 1", "lags 0 to 2"],
        [f"{bias:.2f}" for bias in errors.mean(axis=0) / errors.std(axis=0)],
        [f"{share:.1f}" for share in _covered([run["limits"] for run in runs], truth)],
        [*exact, "", ""],
    ]
    rows = list(zip(*columns, strict=True))
    write_table("delayed", ["average effect", "bias / SD", "coverage", "EXACT"], rows)


TABLES = {table.__name__: table for table in (adaptive, no_modifier, dropped, kinds, delayed)}
