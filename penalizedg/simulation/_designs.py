"""The simulation designs of Jaman et al."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from .._utils.checks import Array, check_between, check_choice, check_count, quoted
from ._sample import Sample

_SETTINGS = {
    1: {"l1": -2.5, "l2": 1.5, "l3": 1.5, "l4": 1.5, "l5": 1.5, "alag": 2.0},
    2: {"l1": -2.0, "l2": 1.0, "l3": 0.75, "l4": 0.9, "l5": 1.2, "alag": 1.8},
}
Visit = dict[str, Array]


def _errors(
    rng: np.random.Generator,
    shape: tuple[int, int],
    variance: float,
    correlation: float,
    structure: str,
) -> Array:
    """Errors shaped (series, subjects), correlated along the first axis."""
    draws = rng.standard_normal(shape)
    if structure == "ar1":
        for k in range(1, len(draws)):
            draws[k] = correlation * draws[k - 1] + np.sqrt(1 - correlation**2) * draws[k]
    else:
        shared = draws.mean(axis=0)
        within = np.sqrt(1 - correlation) * (draws - shared)
        draws = within + np.sqrt(1 + (len(draws) - 1) * correlation) * shared
    return np.sqrt(variance) * draws


def _follow(
    rng: np.random.Generator,
    errors: Array,
    baseline: Visit,
    confounders: list[str],
    noise: list[str],
    rho: float,
    log_odds: Callable[[Visit], Array],
    untreated: Callable[[Visit], Array],
    blip: Mapping[str, float],
) -> pd.DataFrame:
    """Run all subjects through their visits. The main effect is 1."""
    n_visits, n_subjects = errors.shape
    names = confounders + noise
    last: Visit = dict.fromkeys([*names, "y"], np.zeros(n_subjects))
    last["a"] = np.zeros(n_subjects, dtype=int)
    visits = []
    for error in errors:
        draws = _errors(rng, (len(names), n_subjects), 1, rho, "ar1")
        shocks = dict(zip(names, draws, strict=True))
        now = {**baseline, **{k: 0.3 * (last[k] + last["a"]) + shocks[k] for k in confounders}}
        now |= {"alag": last["a"], "ylag": last["y"]}
        now |= {k: 0.5 * last[k] + shocks[k] for k in noise}
        now["a"] = (rng.random(n_subjects) < expit(log_odds(now))).astype(int)
        effect = 1 + sum(size * now[name] for name, size in blip.items())
        now["y"] = untreated(now) + now["a"] * effect + error
        visits.append(last := now)
    columns = {
        "id": np.repeat(np.arange(n_subjects), n_visits),
        "visit": np.tile(np.arange(n_visits), n_subjects),
        **{name: np.column_stack([v[name] for v in visits]).ravel() for name in ["y", "a", *last]},
    }
    return pd.DataFrame(columns)


def _sample(
    data: pd.DataFrame, candidates: list[str], blip: Mapping[str, float], propensity: list[str]
) -> Sample:
    truth = pd.Series({"a": 1.0, **{f"a:{name}": float(blip.get(name, 0)) for name in candidates}})
    data = data[["id", "visit", "y", "a", *candidates]]
    return Sample(data, truth, f"y ~ a * ({' + '.join(candidates)})", " + ".join(propensity))


def standard(
    n_subjects: int = 200,
    n_visits: int | Iterable[int] = 6,
    *,
    setting: int = 1,
    blip: Mapping[str, float] | None = None,
    rho: float = 0.25,
    variance: float = 1.0,
    correlation: float = 0.8,
    structure: str = "exchangeable",
    exp_coef: float = 1.0,
    past_outcome: str | None = None,
    rng: Any = None,
) -> Sample:
    """Simulate the paper's main design, or one of its variants.

    There are two baseline confounders ``l1`` and ``l2``, four time-varying ones ``l3`` to
    ``l6``, the last treatment ``alag``, and noise ``x1`` to ``x10``. All 17 are candidates.

    Parameters
    ----------
    n_subjects : int, default 200
        The number of subjects.
    n_visits : int or list of int, default 6
        Each subject's number of visits, or the numbers to draw it from.
    setting : {1, 2}, default 1
        Stronger or weaker modification by ``l1`` to ``l5`` and ``alag``.
    blip : dict, optional
        Your own modifiers and their coefficients, in place of the setting's; ``{}`` is none.
    rho : float, default 0.25
        The correlation of neighbouring time-varying covariates.
    variance, correlation : float, default 1 and 0.8
        Of the errors.
    structure : {"exchangeable", "ar1"}, default "exchangeable"
        The errors' correlation structure.
    exp_coef : float, default 1
        The coefficient of ``exp(l5)`` in the outcome. The formula leaves that term out, so
        only 0 makes its treatment-free model right.
    past_outcome : {"treatment", "both"}, optional
        Let the last outcome, ``ylag``, drive the treatment, or the outcome as well. It then
        joins the candidates and the propensity model.
    rng : int or numpy.random.Generator, optional
        The source of randomness.

    Returns
    -------
    Sample
    """
    check_count("n_subjects", n_subjects)
    lengths: list[Any] = list(n_visits) if isinstance(n_visits, Iterable) else [n_visits]
    for length in lengths or [n_visits]:
        check_count("n_visits", length)
    if not isinstance(setting, numbers.Integral) or setting not in _SETTINGS:
        raise ValueError(f"setting must be 1 or 2; got {setting!r}.")
    check_choice("structure", structure, ("exchangeable", "ar1"))
    check_between("rho", rho, -1, 1)
    check_between("variance", variance, 0, np.inf)
    lowest = -1 if structure == "ar1" else -1 / max(max(lengths) - 1, 1)
    check_between("correlation", correlation, lowest, 1)
    check_between("exp_coef", exp_coef, -np.inf, np.inf)
    if past_outcome is not None:
        check_choice("past_outcome", past_outcome, ("treatment", "both"))

    varying, noise = ["l3", "l4", "l5", "l6"], [f"x{k}" for k in range(1, 11)]
    confounders = ["l1", "l2", *varying, "alag"]
    if past_outcome is not None:
        confounders.append("ylag")
    candidates, blip = confounders + noise, _SETTINGS[int(setting)] if blip is None else blip
    for name, size in blip.items():
        if name not in candidates:
            raise ValueError(f"blip names {name!r}; the candidates are {quoted(candidates, 20)}.")
        check_between(f"blip[{name!r}]", size, -np.inf, np.inf)

    def log_odds(now: Visit) -> Array:
        past = now["alag"] + now["ylag"] * (past_outcome is not None)
        return now["l1"] + now["l2"] + sum(now[k] for k in varying) - 0.8 * past

    def untreated(now: Visit) -> Array:
        past = now["alag"] + 0.7 * now["ylag"] * (past_outcome == "both")
        linear = 1 - now["l1"] + now["l2"] + sum(now[k] for k in varying)
        return linear + exp_coef * np.exp(now["l5"]) + past

    rng = np.random.default_rng(rng)
    baseline = {"l1": rng.integers(2, size=n_subjects), "l2": rng.standard_normal(n_subjects)}
    errors = _errors(rng, (max(lengths), n_subjects), variance, correlation, structure)
    data = _follow(rng, errors, baseline, varying, noise, rho, log_odds, untreated, blip)
    if len(lengths) > 1:
        last_visits = rng.choice(lengths, n_subjects)
        data = data[data["visit"] < last_visits[data["id"]]].reset_index(drop=True)
    return _sample(data, candidates, blip, confounders)


def double_robustness(scenario: int, n_subjects: int = 500, *, rng: Any = None) -> Sample:
    """Simulate the paper's test of double robustness.

    Parameters
    ----------
    scenario : {1, 2, 3, 4}
        Which models the sample's formulas get right: 1 the propensity, 2 the treatment-free
        model, 3 both, 4 neither.
    n_subjects : int, default 500
        The number of subjects, each with six visits.
    rng : int or numpy.random.Generator, optional
        The source of randomness.

    Returns
    -------
    Sample
    """
    if scenario not in (1, 2, 3, 4):
        raise ValueError(f"scenario must be 1, 2, 3 or 4; got {scenario!r}.")
    sample = standard(n_subjects, exp_coef=-0.8, rng=rng)
    if scenario in (2, 3):
        truth = pd.concat([sample.truth, pd.Series({"a:np.exp(l5)": 0.0})])
        sample = replace(sample, truth=truth, formula=sample.formula[:-1] + " + np.exp(l5))")
    return replace(sample, propensity="1") if scenario in (2, 4) else sample


def high_dimension(n_subjects: int = 200, n_covariates: int = 50, *, rng: Any = None) -> Sample:
    """Simulate the paper's design with many candidates and a badly wrong treatment-free model.

    The formula misses two interactions, a sine, a cosine and the unmeasured ``x10``.

    Parameters
    ----------
    n_subjects : int, default 200
        The number of subjects, each with six visits.
    n_covariates : int, default 50
        The paper's K, at least 15. Without ``x10`` and with ``alag`` there are as many
        candidates, of which five are modifiers.
    rng : int or numpy.random.Generator, optional
        The source of randomness.

    Returns
    -------
    Sample
    """
    check_count("n_subjects", n_subjects)
    check_count("n_covariates", n_covariates, 15)
    varying, noise = ["l2", "l3", "l4", "l5"], [f"x{k}" for k in range(1, n_covariates - 4)]
    blip = {"l1": 1.5, "l2": 1.2, "l3": -1.3, "l5": 1.0, "alag": 2.0}

    def log_odds(now: Visit) -> Array:
        return now["l1"] + sum(now[k] for k in varying) - 0.8 * now["alag"]

    def untreated(now: Visit) -> Array:
        l1, l2, l3, l4, l5 = (now[k] for k in ("l1", *varying))
        linear = 1 + l1 + 1.2 * l2 - l3 + l4 - 1.2 * l5 + now["alag"]
        linear = linear + sum(now[k] for k in noise[:20])
        return linear - 0.8 * l1 * l4 + l2 * l3 + 1.2 * np.sin(l3 - l4) - 2 * np.cos(2 * l5)

    rng = np.random.default_rng(rng)
    baseline = {"l1": rng.standard_normal(n_subjects)}
    errors = _errors(rng, (6, n_subjects), 1.0, 0.8, "exchangeable")
    data = _follow(rng, errors, baseline, varying, noise, 0.3, log_odds, untreated, blip)
    confounders = ["l1", *varying, "alag"]
    candidates = confounders + [name for name in noise if name != "x10"]
    return _sample(data, candidates, blip, confounders)
