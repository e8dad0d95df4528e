"""Time the learned fit with its average, on one thread, beside OLS and a causal forest.

``python -m benchmarks.learned``; the forest needs the ``peers`` extra.
"""

from __future__ import annotations

import time
import warnings
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from penalizedg.simulation import Sample

from .rst import write_table
from .speed import machine, ols, peak_bytes, seconds
from .validation.peers import average_by
from .validation.studies import much_to_learn

CASES = [(200, 6, 17), (1000, 6, 17), (1000, 6, 100), (10_000, 10, 17), (100_000, 10, 17)]


def learned(sample: Sample) -> Any:
    return sample.model().fit_adaptive().average_effect()


def published(sample: Sample) -> Any:
    return sample.model().fit()


def main() -> None:
    rows = []
    for case in CASES:
        sample = much_to_learn(*case)
        jobs = [partial(learned, sample), partial(ols, sample)]
        jobs += [partial(average_by, sample, "forest")] * (case == (1000, 6, 17))
        own, floor, *forest = seconds(jobs, 11 if case[0] < 1000 else 3, time.process_time)
        memory = peak_bytes(jobs[0]) / peak_bytes(partial(published, sample))
        faster = "".join(f"{each / own:.0f}" for each in forest)
        rows.append(
            [
                f"{len(sample.data):,}",
                case[2],
                f"{own:.2f}",
                f"{own / floor:.1f}",
                faster,
                f"{memory:.1f}",
            ]
        )
    headers = [
        "rows",
        "candidates",
        "s",
        "OLS fits",
        "times faster than the forest",
        "memory over fit()'s",
    ]
    write_table("speed_learned", headers, rows, machine())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main()
