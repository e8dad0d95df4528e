"""One design under one method, run once and kept on disk."""

from __future__ import annotations

import json
import re
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from penalizedg import PenalizedGWarning, simulation

SEED = 77_240_200_154


@dataclass(frozen=True)
class Design:
    """A generator and its arguments. Every method sees the same samples of it."""

    generator: Callable[..., simulation.Sample]
    arguments: dict[str, Any] = field(default_factory=dict)
    n_reps: int = 500
    first_visit: int = 0

    def __call__(self, rng: Any) -> simulation.Sample:
        sample = self.generator(**self.arguments, rng=rng)
        return replace(sample, data=sample.data[sample.data["visit"] >= self.first_visit])

    @property
    def name(self) -> str:
        later = f" from {self.first_visit}" if self.first_visit else ""
        return f"{self.generator.__name__} {sorted(self.arguments.items())}{later}"

    @property
    def seed(self) -> list[int]:
        return [SEED, zlib.crc32(self.name.encode())]


def standard(n_subjects: int = 200, setting: int = 1, **arguments: Any) -> Design:
    return Design(simulation.standard, {"n_subjects": n_subjects, "setting": setting, **arguments})


def high_dimension(n_subjects: int, n_covariates: int) -> Design:
    return Design(
        simulation.high_dimension, {"n_subjects": n_subjects, "n_covariates": n_covariates}, 200
    )


def fit(
    sample: simulation.Sample, criterion: str = "dric", standardize: bool = True, **options: Any
) -> Any:
    return sample.model(**options).fit(criterion=criterion, standardize=standardize)


def _quietly(measure: Callable[[simulation.Sample], Any], design: Design, rep: int) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PenalizedGWarning)
        return measure(design(np.random.default_rng([*design.seed, rep])))


@dataclass
class Cells:
    folder: Path
    n_jobs: int
    again: bool
    used: dict[str, Any] = field(default_factory=dict)

    def _kept(self, name: str, compute: Callable[[], Any]) -> Any:
        path = self.folder / (re.sub(r"[^\w.-]+", "_", name) + ".json")
        if name not in self.used and (self.again or not path.exists()):
            text = json.dumps(compute())
            self.folder.mkdir(exist_ok=True)
            path.with_suffix(".part").write_text(text)
            path.with_suffix(".part").replace(path)
        return self.used.setdefault(name, json.loads(path.read_text()))

    def study(
        self, design: Design, method: Callable[..., Any] = fit, **options: Any
    ) -> dict[str, Any]:
        """The study runner's scores of ``method(sample, **options)``."""

        def compute() -> dict[str, Any]:
            study = simulation.run_study(
                design,
                partial(method, **options),
                design.n_reps,
                rng=design.seed,
                n_jobs=self.n_jobs,
            )
            return {
                **study.selection()["value"].to_dict(),
                "error": study.selection().loc["EXACT", "mc_error"],
                "terms": study.estimation().to_dict("index"),
                "fits": design.n_reps,
                "failed": study.n_failed,
            }

        return self._kept(f"{design.name} {method.__name__} {sorted(options.items())}", compute)

    def each(self, design: Design, measure: Callable[..., Any], **options: str) -> list[Any]:
        """``measure(sample, **options)`` for every replication. A failure stops the run."""
        job = partial(measure, **options)
        jobs = (delayed(_quietly)(job, design, rep) for rep in range(design.n_reps))
        name = " ".join([design.name, measure.__name__, *options.values()])
        return self._kept(name, lambda: Parallel(self.n_jobs)(jobs))


def failures(cells: list[dict[str, Any]]) -> str:
    failed, fits = (sum(cell[key] for cell in cells) for key in ("failed", "fits"))
    return f"{failed} of {fits:,} fits failed."


def precision(cells: list[dict[str, Any]]) -> str:
    return f"Monte Carlo error of exact selection: up to {max(c['error'] for c in cells):.1f}."
