"""Run seeded replications on joblib workers, for the bootstrap and for simulation studies."""

import pickle
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from tqdm import tqdm

from .threads import single_threaded
from .warnings import FailedFitWarning, warn

_BATCH = 10
_ROUND = 4  # batches for each worker between two updates of the progress bar


class FitFailed(Exception):
    """One replication could not be fitted; the others go on."""


def attempt(errors: Any, fit: Callable[..., Any], *args: Any) -> Any:
    """Call `fit`, taking these classes of error as a failed replication."""
    try:
        return fit(*args)
    except errors as error:
        raise FitFailed(f"{type(error).__name__}: {error}") from error


def _run_batch(task: Callable[[np.random.Generator], Any], seeds: list[Any]) -> list[Any]:
    outcomes = []
    with single_threaded():
        for seed in seeds:
            try:
                outcomes.append(task(np.random.default_rng(seed)))
            except FitFailed as failure:
                outcomes.append(FitFailed(str(failure)))
    return outcomes


def _run_pickled(task: bytes, seeds: list[Any]) -> bytes:
    return cloudpickle.dumps(_run_batch(pickle.loads(task), seeds))


def _run_batches(
    task: Callable[[np.random.Generator], Any], batches: list[list[Any]], n_jobs: int | None
) -> Iterator[list[Any]]:
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:
        pass
    else:
        yield from parallel(delayed(_run_batch)(task, seeds) for seeds in batches)
        return
    # The "multiprocessing" backend returns only whole lists, and cannot pickle local functions.
    pickled, size = cloudpickle.dumps(task), _ROUND * effective_n_jobs(n_jobs)
    with Parallel(n_jobs=n_jobs) as parallel:
        for start in range(0, len(batches), size):
            one_round = batches[start : start + size]
            jobs = (delayed(_run_pickled)(pickled, seeds) for seeds in one_round)
            yield from map(pickle.loads, parallel(jobs))


def replicate(
    task: Callable[[np.random.Generator], Any],
    count: int,
    noun: str,
    rng: Any,
    n_jobs: int | None,
    progress: bool,
) -> tuple[dict[int, Any], dict[int, str]]:
    """The outcomes and the failures, by replication. Each has its own seed, whatever `n_jobs`."""
    seeds = np.random.SeedSequence(np.random.default_rng(rng).integers(2**63, size=2)).spawn(count)
    batches = [seeds[k : k + _BATCH] for k in range(0, count, _BATCH)]
    outcomes: list[Any] = []
    with tqdm(total=count, desc=noun, disable=not progress) as bar:
        for batch in _run_batches(task, batches, n_jobs):
            outcomes += batch
            bar.update(len(batch))
    failures = {k: str(each) for k, each in enumerate(outcomes) if isinstance(each, FitFailed)}
    if failures:
        reason = Counter(failures.values()).most_common(1)[0][0]
        message = f"{len(failures)} of {count} {noun} could not be fitted. Most often: {reason}"
        if len(failures) == count:
            raise RuntimeError(message)
        warn(message, FailedFitWarning)
    return {k: each for k, each in enumerate(outcomes) if k not in failures}, failures
