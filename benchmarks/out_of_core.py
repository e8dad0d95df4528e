"""Fit a Parquet data set larger than the workers' memory, and again with a worker restarted.

``python -m benchmarks.out_of_core``; it needs about 20 GB of temporary disk.
"""

from __future__ import annotations

import argparse
import logging
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from penalizedg import SNMMPenalizedG, simulation

N_WORKERS, SUBJECTS_PER_FILE = 2, 12_000
# Dask's defaults suit workers of several GB. In small ones the shuffle's buffers and Arrow's
# pool outgrow the limit, and a worker that pauses on them never resumes. One that passes the
# limit is still killed. The imports alone take over a third of the limit, so results must spill
# early, or a full worker has no room to shuffle again after another's restart.
SMALL_WORKERS = {
    "distributed.p2p.comm.buffer": "32 MiB",
    "distributed.p2p.storage.buffer": "32 MiB",
    "distributed.worker.memory.target": 0.2,
    "distributed.worker.memory.spill": 0.6,
    "distributed.worker.memory.pause": False,
    "distributed.nanny.pre-spawn-environ.ARROW_DEFAULT_MEMORY_POOL": "system",
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 4_000_000,
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 16_000_000,
}


def write_files(folder: Path, least_bytes: float) -> tuple[simulation.Sample, int]:
    """Each file holds some subjects' late visits and the next subjects' early ones."""
    size, late, number = 0, [], 0
    while size < least_bytes:
        sample = simulation.standard(SUBJECTS_PER_FILE, 10, rng=number)
        data = sample.data.assign(id=sample.data["id"] + number * SUBJECTS_PER_FILE)
        path = folder / f"{number:05}.parquet"
        pd.concat([*late, data[data["visit"] < 5]]).to_parquet(
            path, index=False, use_dictionary=False
        )
        size, late, number = size + path.stat().st_size, [data[data["visit"] >= 5]], number + 1
    return sample, size


def fit(
    folder: Path, sample: simulation.Sample, limit: int, restart_after: float | None
) -> tuple[Any, float]:
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        dask.config.set(SMALL_WORKERS),
        LocalCluster(
            n_workers=N_WORKERS, threads_per_worker=1, memory_limit=limit, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        restarted = threading.Event()

        def restart() -> None:
            client.restart_workers([next(iter(client.nthreads()))])
            restarted.set()

        if restart_after is not None:
            threading.Timer(restart_after, restart).start()
        start = time.perf_counter()
        data = dd.read_parquet(folder)
        results = SNMMPenalizedG.from_formula(
            sample.formula, "id", data, time="visit", cov_struct="exchangeable"
        ).fit()
        if restart_after is not None and not restarted.is_set():
            raise RuntimeError("The fit ended before the worker was restarted.")
        results.remove_data()
        return results, time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.out_of_core", description=__doc__)
    parser.add_argument("--worker-mb", type=int, default=700)
    parser.add_argument("--times", type=float, default=3, help="data size over the combined limit")
    args = parser.parse_args()
    limit = args.worker_mb * 10**6
    with tempfile.TemporaryDirectory() as name:
        sample, size = write_files(Path(name), args.times * N_WORKERS * limit)
        calm, calm_time = fit(Path(name), sample, limit, None)
        upset, _ = fit(Path(name), sample, limit, calm_time / 2)
    change = max(np.abs(calm.params - upset.params).max(), np.abs(calm.bse - upset.bse).max())
    rows = [
        ["rows, subjects", f"{calm.nobs:,}; {calm.n_subjects:,}"],
        ["Parquet on disk", f"{size / 1e9:.1f} GB"],
        ["workers' memory limit", f"{N_WORKERS} x {args.worker_mb} MB"],
        ["data over the combined limit", f"{size / N_WORKERS / limit:.2f}"],
        ["largest change in an estimate or its SE after the restart", f"{change:.1e}"],
        [
            "largest error of a blip coefficient",
            f"{np.abs(calm.blip_params - sample.truth).max():.3f}",
        ],
    ]
    for label, figure in rows:
        print(f"{label}: {figure}")


if __name__ == "__main__":
    main()
