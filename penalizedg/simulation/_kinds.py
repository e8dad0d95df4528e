"""Designs for other outcomes and treatments, and for delayed effects.

All have a 0/1 baseline covariate l1, time-varying l2 and l3 between -1 and 1, and noise x1 to x3.
l1 and l2 are the modifiers. The square of l3 confounds, so a model without it is wrong.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from .._utils.checks import Array, check_between, check_count
from ._sample import Sample

_VISITS = 6
_CANDIDATES = ["l1", "l2", "l3", "x1", "x2", "x3"]
_BEND = "I(l3 ** 2)"


class _Cohort:
    """The covariates, and what every design does with them."""

    def __init__(self, n_subjects: int, scenario: int, modification: float, rng: Any) -> None:
        check_count("n_subjects", n_subjects)
        check_between("modification", modification, -np.inf, np.inf)
        if scenario not in (1, 2, 3, 4):
            raise ValueError(f"scenario must be 1, 2, 3 or 4; got {scenario!r}.")
        self.scenario, self.modification = scenario, modification
        self.rng, self.n_subjects = np.random.default_rng(rng), n_subjects
        subjects, visits = np.divmod(np.arange(n_subjects * _VISITS), _VISITS)
        self.data = data = pd.DataFrame({"id": subjects, "visit": visits})
        data["l1"] = self.per_subject(self.rng.integers(2, size=n_subjects))
        for name in _CANDIDATES[1:]:
            data[name] = np.tanh(self.errors())
        self.bend = (data["l3"] ** 2).to_numpy()
        self.drive = (0.4 * data["l1"] + 0.6 * data["l2"] + 1.5 * self.bend - 0.8).to_numpy()

    def per_subject(self, values: Array) -> Array:
        return np.repeat(values, _VISITS)

    def errors(self) -> Array:
        """Standard normal, with a correlation of 0.5 within subjects."""
        shared = self.per_subject(self.rng.standard_normal(self.n_subjects))
        return (shared + self.rng.standard_normal(len(shared))) / np.sqrt(2)

    def treat(self) -> Array:
        self.data["a"] = treated = self.rng.binomial(1, expit(self.drive))
        return treated

    def untreated(self) -> Array:
        return (0.3 * self.data["l1"] - 0.3 * self.data["l2"] + self.bend).to_numpy()

    def blip(self, main: float, l1: float, l2: float, name: str = "a") -> tuple[Array, pd.Series]:
        """Each row's effect, and the true coefficients."""
        slopes = pd.Series({"l1": l1, "l2": l2}).reindex(_CANDIDATES, fill_value=0.0)
        slopes *= self.modification
        truth = pd.concat([pd.Series({name: main}), slopes.add_prefix(f"{name}:")])
        return (main + self.data[_CANDIDATES] @ slopes).to_numpy(), truth

    def sample(self, truth: pd.Series, **options: Any) -> Sample:
        formula = f"y ~ a * ({' + '.join(_CANDIDATES)})"
        if self.scenario in (2, 3):
            formula += f" + {_BEND}"
        propensity = "l1 + l2 + l3"
        if self.scenario in (1, 3):
            propensity += f" + {_BEND}"
        return Sample(self.data, truth, formula, propensity, {"treatment": "a", **options})


def binary(
    n_subjects: int = 2000, *, scenario: int = 1, modification: float = 1.0, rng: Any = None
) -> Sample:
    """Simulate an event in about a fifth of visits, with log risk ratio -0.2 - 0.5 l1 + 0.4 l2.

    Parameters
    ----------
    n_subjects : int, default 2000
        The number of subjects, each with six visits.
    scenario : {1, 2, 3, 4}, default 1
        Which models the sample's formulas get right, as in `double_robustness`.
    modification : float, default 1
        Multiplies the modifiers' coefficients; 0 leaves no modifier.
    rng : int or numpy.random.Generator, optional
        The source of randomness.

    Returns
    -------
    Sample
    """
    cohort = _Cohort(n_subjects, scenario, modification, rng)
    effect, truth = cohort.blip(-0.2, -0.5, 0.4)
    frailty = cohort.per_subject(cohort.rng.uniform(0.6, 1.4, n_subjects))
    risk = 0.13 * frailty * np.exp(cohort.untreated() + cohort.treat() * effect)
    if risk.max() > 1:
        raise ValueError(f"modification={modification!r} gives some visits a risk above 1.")
    cohort.data["y"] = cohort.rng.binomial(1, risk)
    return cohort.sample(truth, link="log")


def count(
    n_subjects: int = 500, *, scenario: int = 1, modification: float = 1.0, rng: Any = None
) -> Sample:
    """Simulate overdispersed counts over ``months``, with log rate ratio -0.2 - 0.4 l1 + 0.3 l2.

    Parameters
    ----------
    n_subjects, scenario, modification, rng
        As in `binary`.

    Returns
    -------
    Sample
    """
    cohort = _Cohort(n_subjects, scenario, modification, rng)
    effect, truth = cohort.blip(-0.2, -0.4, 0.3)
    frailty = cohort.per_subject(cohort.rng.gamma(3, 1 / 3, n_subjects))
    cohort.data["months"] = months = cohort.rng.uniform(1, 3, len(frailty))
    rate = frailty * np.exp(cohort.untreated() + cohort.treat() * effect)
    cohort.data["y"] = cohort.rng.poisson(months * rate)
    return cohort.sample(truth, link="log", exposure="months")


def dose(
    n_subjects: int = 300, *, scenario: int = 1, modification: float = 1.0, rng: Any = None
) -> Sample:
    """Simulate a continuous treatment, whose effect per unit is 0.5 - 0.25 l1 + 0.2 l2.

    Parameters
    ----------
    n_subjects, scenario, modification, rng
        As in `binary`.

    Returns
    -------
    Sample
    """
    cohort = _Cohort(n_subjects, scenario, modification, rng)
    effect, truth = cohort.blip(0.5, -0.25, 0.2)
    cohort.data["a"] = given = 4 + cohort.drive + cohort.rng.standard_normal(len(effect))
    cohort.data["y"] = 2 * cohort.untreated() + given * effect + cohort.errors()
    return cohort.sample(truth)


def arms(
    n_subjects: int = 400, *, scenario: int = 1, modification: float = 1.0, rng: Any = None
) -> Sample:
    """Simulate three arms. Against "usual", "brief" adds 0.5 + 0.5 l2 and "full" 1 - 0.6 l1.

    Parameters
    ----------
    n_subjects, scenario, modification, rng
        As in `binary`.

    Returns
    -------
    Sample
    """
    cohort = _Cohort(n_subjects, scenario, modification, rng)
    brief, of_brief = cohort.blip(0.5, 0, 0.5, "a[T.brief]")
    full, of_full = cohort.blip(1, -0.6, 0, "a[T.full]")
    chances = softmax(np.outer(cohort.drive, [0, 0.5, 1]), axis=1)
    given = cohort.rng.multinomial(1, chances).argmax(axis=1)
    cohort.data["a"] = pd.Categorical.from_codes(given, ["usual", "brief", "full"])
    effect = (given == 1) * brief + (given == 2) * full
    cohort.data["y"] = 2 * cohort.untreated() + effect + cohort.errors()
    order = np.column_stack([of_brief.index, of_full.index]).ravel()
    return cohort.sample(pd.concat([of_brief, of_full])[order])


def delayed(n_subjects: int = 600, *, modification: float = 1.0, rng: Any = None) -> Sample:
    """Simulate a treatment that still acts two visits later.

    Its effect is 1 + 0.5 l2 at once, 0.2 + 0.8 l1 at lag 1 and 0.3 at lag 2, each in the
    covariates of the visit at which it was given. `truth` is the first of these.

    Parameters
    ----------
    n_subjects, modification, rng
        As in `binary`.

    Returns
    -------
    Sample
    """
    cohort = _Cohort(n_subjects, 1, modification, rng)
    data, (effect, truth), treated = cohort.data, cohort.blip(1, 0, 0.5), cohort.treat()
    data["y"] = 2 * cohort.untreated() + treated * effect + cohort.errors()
    for lag, later in enumerate([cohort.blip(0.2, 0.8, 0)[0], 0.3], 1):
        data["y"] += np.roll(treated * later, lag) * (data["visit"] >= lag)
    return cohort.sample(truth)
