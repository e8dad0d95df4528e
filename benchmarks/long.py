"""Time long and large studies beside a fit or a peer.

``python -m benchmarks.long [case ...]``; the times are processor times, on one thread.
"""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyfixest
from lifelines import CoxPHFitter
from threadpoolctl import threadpool_limits

from penalizedg import SNMMPenalizedG

from .speed import seconds
from .validation import courses, events, policies

Job = Callable[[], Any]


class Case(NamedTuple):
    what: str
    ours: Job
    beside: str
    theirs: Job


def fit(formula: str, data: pd.DataFrame, **options: Any) -> Any:
    options = {"groups": "id", "time": "visit", "treatment": "a", **options}
    results = SNMMPenalizedG.from_formula(formula, data=data, **options).fit_adaptive()
    results.average_effect()
    return results


def risks() -> Case:
    events.COHORTS["long"] = events.COHORTS["24 visits, few starts"]._replace(n_visits=60)
    sample = events.follow("long", 0, times=2)
    results = courses.model(sample).fit_adaptive()
    return Case(
        "two risk curves over 60 visits of 2,000 subjects",
        lambda: results.compare_strategies(visits=60),
        "the fit",
        lambda: fit(sample.formula, sample.data),
    )


def survival() -> Case:
    rng, count = np.random.default_rng(0), 100_000
    data = pd.DataFrame(rng.normal(size=(count, 3)), columns=["u", "v", "w"])
    data["a"] = 1 * (rng.logistic(size=count) < 0.5 * data["u"])
    death = rng.exponential(np.exp(3 + 0.4 * data["a"] - 0.5 * data["u"]))
    end = rng.uniform(5, 30, count)
    data = data.assign(months=np.minimum(death, end), died=1 * (death <= end))
    return Case(
        "``Surv()`` of 100,000 patients",
        lambda: fit("Surv(months, died) ~ a * (u + v + w)", data, groups=None, time=None),
        "lifelines' Cox fit, robust",
        lambda: CoxPHFitter().fit(data, "months", "died", robust=True),
    )


def _switching(n_subjects: int, n_visits: int) -> pd.DataFrame:
    rng, (ids, visits) = np.random.default_rng(0), np.indices((n_subjects, n_visits))
    x, trait = rng.normal(size=ids.shape), rng.normal(size=(n_subjects, 1))
    a = 1 * (rng.logistic(size=ids.shape) < 0.5 * x)
    y = trait + np.sin(visits) + x + a + rng.normal(size=ids.shape)
    columns = {"id": ids, "visit": visits, "x": x, "a": a, "y": y}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def many_times() -> Case:
    data = _switching(300, 365)
    return Case(
        "parallel trends of 300 subjects at 365 times",
        lambda: fit("y ~ a * x", data, assume="parallel_trends"),
        "the ordinary fit",
        lambda: fit("y ~ a * x", data),
    )


def event_study() -> Case:
    data = policies.laws((5, 10, 15, 99), 50_000, 20, rng=0).data
    # Its imputation estimator needs a column for each subject, which would take 47 GB here.
    data["since"] = (data["visit"] - data["start"]).where(data["start"] < 99, -1)
    return Case(
        "a fit and its event study, of a million rows",
        lambda: policies.model(data).fit_adaptive().event_study().effects,
        "pyfixest's ``feols``, by period",
        lambda: pyfixest.feols("y ~ i(since, ref=-1) | id + visit", data, vcov={"CRV1": "id"}),
    )


def levels() -> Case:
    data = _switching(50_000, 20)
    return Case(
        "``| id`` on a million rows",
        lambda: fit("y ~ a * x | id", data),
        "pyfixest's ``feols``",
        lambda: pyfixest.feols("y ~ a * x | id", data, vcov={"CRV1": "id"}),
    )


CASES = {each.__name__: each for each in (risks, survival, many_times, event_study, levels)}


def main(names: list[str]) -> None:
    for name in names or CASES:
        case = CASES[name]()
        ours, theirs = seconds([case.ours, case.theirs], 1, time.process_time)
        print(f"{case.what}: {ours:.1f} s, {ours / theirs:.2f} times {case.beside}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main(sys.argv[1:])
