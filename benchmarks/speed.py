"""Time formula-to-results beside statsmodels in the same run, and write the manual's tables.

``python -m benchmarks.speed [section ...]``; run it on an otherwise idle machine.
"""

from __future__ import annotations

import argparse
import os
import platform
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels
import statsmodels.formula.api as smf
from joblib import Parallel, delayed
from statsmodels.genmod import cov_struct as stock
from statsmodels.genmod.families import Poisson
from threadpoolctl import threadpool_info, threadpool_limits

from penalizedg import simulation

from .rst import write_table


class BareExchangeable(stock.Exchangeable):
    """A subclass is driven through the plug-in protocol."""


STRUCTURES: dict[str, Callable[[], Any]] = {
    "independence": stock.Independence,
    "exchangeable": stock.Exchangeable,
    "ar1": partial(stock.Autoregressive, grid=True),
    "unstructured": stock.Unstructured,
    "Exchangeable subclass": BareExchangeable,
    "Stationary": partial(stock.Stationary, 2, grid=True),
    "Nested": stock.Nested,
}
STOCK = list(STRUCTURES)[:4]
VARIANTS: dict[str, dict[str, str]] = {
    "wald": {"criterion": "wald"},
    "stepwise": {"criterion": "stepwise"},
    "bias_reduced": {"cov_type": "bias_reduced"},
    "sequential": {"weighting": "sequential"},
}


def _dep_data(structure: str) -> str | None:
    return "0 + pair" if structure == "Nested" else None


def ours(
    sample: simulation.Sample, structure: str, weighting: str | None = None, **options: Any
) -> Any:
    """The default fit: every covariate is in the propensity model too."""
    struct, dep_data = STRUCTURES[structure](), _dep_data(structure)
    return sample.model(
        cov_struct=struct, dep_data=dep_data, propensity=None, weighting=weighting
    ).fit(**options)


def gee_model(sample: simulation.Sample, structure: str) -> Any:
    options = {"time": sample.data["visit"].to_numpy(), "dep_data": _dep_data(structure)}
    return smf.gee(sample.formula, "id", sample.data, cov_struct=STRUCTURES[structure](), **options)


def gee(sample: simulation.Sample, structure: str) -> Any:
    return gee_model(sample, structure).fit()


def ols(sample: simulation.Sample) -> Any:
    return smf.ols(sample.formula, sample.data).fit()


def seconds(
    jobs: list[Callable[[], Any]], repeats: int, clock: Callable[[], float] = time.perf_counter
) -> Any:
    """Each job's median time. They take turns, so that a busy spell slows all alike."""
    times = np.empty((repeats, len(jobs)))
    for row in times:
        for k, job in enumerate(jobs):
            start = clock()
            job()
            row[k] = clock() - start
    return np.median(times, axis=0)


def peak_bytes(job: Callable[[], Any]) -> int:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def cohort() -> simulation.Sample:
    """474 subjects with 170,761 rows, the size of the paper's dialysis data."""
    sample, rng = simulation.standard(474, 800, rng=0), np.random.default_rng(0)
    lengths = 28 + rng.multinomial(170_761 - 28 * 474, rng.dirichlet(np.full(474, 12.0)))
    data = sample.data[sample.data["visit"] < lengths[sample.data["id"]]].reset_index(drop=True)
    assert len(data) == 170_761
    return simulation.Sample(data, sample.truth, sample.formula)


def small() -> None:
    cases = [(f"{n} x 6", simulation.standard(n, rng=0), STOCK) for n in (200, 500)]
    cases.append(("500 x 6, 100 candidates", simulation.high_dimension(500, 100, rng=0), STOCK[:3]))
    paired = replace(cases[0][1], data=cases[0][1].data.eval("pair = visit // 2"))
    cases.append(("200 x 6, plug-in", paired, list(STRUCTURES)[4:]))
    rows = []
    for label, sample, structures in cases:
        for structure in structures:
            jobs = [
                partial(ours, sample, structure),
                partial(gee, sample, structure),
                partial(ols, sample),
            ]
            own, peer, floor = seconds(jobs, 9)
            rows.append(
                [
                    label,
                    structure,
                    f"{1e3 * own:.0f}",
                    f"{own / peer:.2f}",
                    f"{own / floor:.2f}",
                    f"{peak_bytes(jobs[0]) / 1e6:.0f}",
                ]
            )
    write_table(
        "speed_small",
        ["case", "structure", "ms", "GEE fits", "OLS fits", "peak MB"],
        rows,
        machine(),
    )


def wide() -> None:
    """Processor time on one thread, so that the ratios compare work and not numbers of cores."""
    narrow = simulation.standard(rng=0)
    cases = [(narrow, name, 61) for name in (*STOCK[1:3], "Exchangeable subclass")]
    for n, m, repeats in ((500, 100, 15), (1000, 300, 5), (3000, 900, 3)):
        sample = simulation.high_dimension(n, m, rng=0)
        cases.append((sample, "exchangeable", repeats))
        if m <= 300:
            cases += [(sample, "ar1", repeats), (sample, "unstructured", 1)]
    # patsy takes two frames of the stack for each term of a sum, and the peers do not allow for it.
    sys.setrecursionlimit(max(sys.getrecursionlimit(), 5000))
    rows = []
    with threadpool_limits(1):
        for sample, structure, repeats in cases:
            name, peer = "OLS", partial(ols, sample)
            if structure not in STOCK:
                name, peer = "GEE", partial(gee, sample, structure)
            job = partial(ours, sample, structure)
            own, other = seconds([job, peer], repeats, time.process_time)
            rows.append(
                [
                    f"{len(sample.data) // 6:,} x 6 x {len(sample.truth) - 1}",
                    structure,
                    f"{own:.2f}",
                    f"{own / other:.2f} {name}",
                    f"{peak_bytes(job) / 1e6:.0f}",
                ]
            )
        note = machine()
    headers = ["subjects x visits x candidates", "structure", "s", "fits of the peer", "peak MB"]
    write_table("speed_wide", headers, rows, note)


def adaptive(sample: simulation.Sample) -> Any:
    return sample.model(cov_struct="exchangeable", propensity=None).fit_adaptive()


def counts(n_subjects: int, n_visits: int) -> simulation.Sample:
    """The main design's covariates and treatment, with overdispersed counts."""
    sample, rng = simulation.standard(n_subjects, n_visits, rng=0), np.random.default_rng(0)
    rate = np.exp(sample.data.eval("0.5 + 0.2 * l3 + a * (0.3 * l2 - 0.4 * l1)"))
    frailty = rng.gamma(4, 1 / 4, n_subjects)[sample.data["id"]]
    return replace(
        sample, data=sample.data.assign(y=rng.poisson(rate * frailty)), options={"link": "log"}
    )


def poisson_gee(sample: simulation.Sample) -> Any:
    options = {"cov_struct": stock.Exchangeable(), "family": Poisson()}
    return smf.gee(sample.formula, "id", sample.data, **options).fit()


def poisson_glm(sample: simulation.Sample) -> Any:
    return smf.glm(sample.formula, sample.data, family=Poisson()).fit()


def _three_lags(
    fit: Callable[[simulation.Sample], Any], sample: simulation.Sample, repeats: int
) -> Any:
    """Each repeat gets new results, which have kept nothing from the one before."""
    times = []
    for _ in range(repeats):
        start, results = time.perf_counter(), fit(sample)
        fitted = time.perf_counter()
        results.delayed_effects(3)
        times.append([time.perf_counter() - fitted, fitted - start])
    return np.median(times, axis=0)


def kinds() -> None:
    few, many = simulation.standard(rng=0), simulation.standard(100_000, 10, rng=0)
    published = partial(ours, structure="exchangeable")
    cases = [
        (
            "fit_adaptive",
            "200 x 6",
            few,
            adaptive,
            "GEE",
            partial(gee, structure="exchangeable"),
            15,
        ),
        ("fit_adaptive", "100,000 x 10", many, adaptive, "OLS", ols, 3),
        (
            "fit_adaptive",
            "1,000 x 6, 300 candidates",
            simulation.high_dimension(1000, 300, rng=0),
            adaptive,
            "OLS",
            ols,
            3,
        ),
        ("fit, log link", "200 x 6", counts(200, 6), published, "GEE", poisson_gee, 15),
        ("fit, log link", "100,000 x 10", counts(100_000, 10), published, "GLM", poisson_glm, 3),
    ]
    rows = []
    for name, size, sample, job, peer_name, peer, repeats in cases:
        own, other = seconds([partial(job, sample), partial(peer, sample)], repeats)
        rows.append([name, size, f"{own:.2f}", f"{own / other:.2f} {peer_name}"])
    for name, job in (("fit", published), ("fit_adaptive", adaptive)):
        for size, sample, repeats in (("200 x 6", few, 15), ("100,000 x 10", many, 3)):
            own, first = _three_lags(job, sample, repeats)
            rows.append(
                [f"three lags after {name}", size, f"{own:.2f}", f"{own / first:.2f} first fits"]
            )
    write_table("speed_kinds", ["what", "case", "s", "fits of the peer"], rows)


def large() -> None:
    rows = []
    for label, sample, structures, repeats in (
        ("200 x 6", simulation.standard(rng=0), STOCK, 9),
        ("474 subjects, 170,761 rows", cohort(), STOCK[1:3], 5),
        ("100,000 x 10", simulation.standard(100_000, 10, rng=0), STOCK, 3),
    ):
        floor_bytes = peak_bytes(partial(ols, sample))
        for structure in structures:
            jobs = [
                partial(ours, sample, structure, **options) for options in ({}, *VARIANTS.values())
            ]
            own, *others, floor = seconds([*jobs, partial(ols, sample)], repeats)
            memory = f"{peak_bytes(jobs[0]) / 1e6:.0f} [{floor_bytes / 1e6:.0f}]"
            rows.append(
                [
                    label,
                    structure,
                    f"{own:.2f}",
                    f"{own / floor:.2f}",
                    memory,
                    *(f"{t / own:.2f}" for t in others),
                ]
            )
    write_table(
        "speed_large", ["case", "structure", "s", "OLS fits", "peak MB [OLS]", *VARIANTS], rows
    )


def growth() -> None:
    samples, rows = [simulation.standard(n, 10, rng=0) for n in (100_000, 1_000_000)], []
    for structure in STOCK:
        jobs = [partial(ours, sample, structure) for sample in samples]
        fewer, more = seconds(jobs, 3)
        memory = [
            peak_bytes(job) / (len(s.data) * 36 * 8) for job, s in zip(jobs, samples, strict=True)
        ]
        rows.append(
            [structure, f"{more:.1f}", f"{more / fewer:.1f}", *(f"{share:.2f}" for share in memory)]
        )
    headers = [
        "structure",
        "s at 10 million",
        "over 1 million",
        "memory at 1 million",
        "memory at 10 million",
    ]
    write_table("speed_growth", headers, rows)


def _regularized_path(sample: simulation.Sample, weights: Any) -> None:
    model = gee_model(sample, "exchangeable")
    for weight in weights:
        with suppress(np.linalg.LinAlgError):
            model.fit_regularized(weight)


def _with_threads(job: Callable[[], Any], count: int) -> None:
    with threadpool_limits(count, user_api="blas"):
        job()


def others() -> None:
    sample, wider = simulation.standard(rng=0), simulation.high_dimension(500, 100, rng=0)
    job = partial(ours, sample, "exchangeable")
    results, (own, peer) = job(), seconds([job, partial(gee, sample, "exchangeable")], 9)
    slow = [
        partial(_regularized_path, sample, results.dric_path["pen_wt"]),
        partial(results.bootstrap, 1000, rng=0),
    ]
    regularized, bootstrap = seconds(slow, 1)
    rows = [
        ["GEE.fit_regularized over the same 100 weights, in our fits", f"{regularized / own:.0f}"],
        ["1,000 bootstrap resamples on one worker, in GEE fits", f"{bootstrap / peer:.0f}"],
    ]
    for label, each in (("17", job), ("100", partial(ours, wider, "exchangeable"))):
        one, many = seconds([partial(_with_threads, each, count) for count in (1, 32)], 9)
        rows.append([f"32 BLAS threads over 1, {label} candidates", f"{many / one:.2f}"])
    in_workers = Parallel(2)(delayed(seconds)([job], 30) for _ in range(2))
    rows.append(
        [
            "a fit in each of two joblib workers over a fit alone",
            f"{np.mean(in_workers) / seconds([job], 30)[0]:.2f}",
        ]
    )
    headers = ["exchangeable, 200 x 6 x 17 unless stated", "ratio"]
    write_table("speed_others", headers, rows, machine())


def machine() -> str:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = (
            Path("/proc/cpuinfo").read_text().split("model name")[1].split("\n")[0].strip("\t: ")
        )
    blas = next(pool for pool in threadpool_info() if pool["user_api"] == "blas")
    return (
        f"Measured on {os.cpu_count()} cores of an {processor}; {blas['internal_api']} with "
        f"{blas.get('architecture')} kernels and {blas['num_threads']} threads for the peers; "
        f"Python {platform.python_version()}, NumPy {np.__version__}, pandas {pd.__version__}, "
        f"statsmodels {statsmodels.__version__}."
    )


SECTIONS = {section.__name__: section for section in (small, kinds, wide, large, growth, others)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"by default all of: {', '.join(SECTIONS)}")
    warnings.simplefilter("ignore")
    for name in parser.parse_args().sections or SECTIONS:
        SECTIONS[name]()
