"""Each completed version of the data, under one design."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._attendance.unmeasured import with_unused_gaps
from .._data.build import Dataset, Specification, build_alike
from .._fitting.fitting import Completion
from .._utils.workers import Workers
from .frames import check_agreement, differences
from .imputer import Imputer


def imputed(
    frame: pd.DataFrame, spec: Specification, count: int, rng: Any, workers: Workers
) -> tuple[list[Dataset], Completion]:
    imputer = Imputer(frame, spec)
    frames = imputer.draw(count, np.random.default_rng(rng), workers)
    datasets = build_alike(frames, imputer.specification)
    check_agreement(datasets)
    design = datasets[0].design
    design = replace(design, findings=[*design.findings, *imputer.findings])
    datasets = [with_unused_gaps(replace(d, design=design), frame, spec.request) for d in datasets]
    return datasets, Completion(imputer.filled, by_us=True)


def supplied(frames: list[pd.DataFrame], spec: Specification) -> tuple[list[Dataset], Completion]:
    """Another imputer has completed the `frames`."""
    datasets = build_alike(frames, spec)
    check_agreement(datasets)
    return datasets, Completion(differences(datasets), by_us=False)
