"""Time ten times the subgroups, and saving dates of two types. Writes a table of the manual.

``python -m benchmarks.scaling``; the times are processor times, on one thread.
"""

from __future__ import annotations

import io
import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from penalizedg import SNMMPenalizedGResults, simulation

from .rst import write_table
from .speed import machine, seconds

SUBJECTS = 4000


def _row(label: str, jobs: list[Any], repeats: int) -> list[str]:
    first, second = seconds(jobs, repeats, time.process_time)
    return [label, f"{1e3 * first:,.0f}", f"{1e3 * second:,.0f}", f"{second / first:.1f}"]


def subgroups() -> Iterator[list[str]]:
    """None of these columns is in the formula, so the model is fitted again with their levels."""
    sample = simulation.standard(SUBJECTS, rng=0)
    ids = sample.data["id"]
    few, many, quarter = (ids % 5).rename("few"), (ids % 50).rename("many"), ids // 50 % 4
    cases = {"5 and 50": (few, many), "20 and 200": ([few, quarter], [many, quarter])}
    for method in ("fit_adaptive", "fit"):
        results = getattr(sample.model(), method)()
        for question in ("average_effect", "sensitivity"):
            for counts, pair in cases.items():
                jobs = [partial(getattr(results, question), by) for by in pair]
                yield _row(f"``{question}`` after ``{method}``, {counts} subgroups", jobs, 3)


def _saved(results: SNMMPenalizedGResults) -> bytes:
    results.save(file := io.BytesIO())
    return file.getvalue()


def _load(saved: bytes) -> None:
    SNMMPenalizedGResults.load(io.BytesIO(saved))


def dates() -> Iterator[list[str]]:
    sample = simulation.standard(SUBJECTS, rng=0)
    data = sample.data
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["id"] % 700 + 30 * data["visit"], "D")
    fits = [
        simulation.Sample(data.assign(visit=times), sample.truth, sample.formula).model().fit()
        for times in (days, days.dt.date)
    ]
    kinds = "times as datetime64 and as ``datetime.date``"
    yield _row(f"``save``, {kinds}", [partial(_saved, each) for each in fits], 15)
    yield _row(f"``load``, {kinds}", [partial(_load, _saved(each)) for each in fits], 15)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    headers = [f"{SUBJECTS:,} subjects x 6 visits", "first, ms", "second, ms", "ratio"]
    write_table("speed_scaling", headers, [*subgroups(), *dates()], machine())
