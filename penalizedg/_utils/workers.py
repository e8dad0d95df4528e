"""Run one job for each imputation on threads, which share the rows that a process would copy."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from joblib import Parallel, delayed

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True)
class Workers:
    """`n_jobs` is joblib's, and `tick` is called as each job ends."""

    n_jobs: int | None = 1
    tick: Callable[[], Any] = lambda: None

    def map(self, job: Callable[[T], U], items: Iterable[T]) -> list[U]:
        parallel, results = Parallel(self.n_jobs, "threading", return_as="generator"), []
        for result in parallel(map(delayed(job), items)):
            results.append(result)
            self.tick()
        return results
