"""A sample of the subjects that depends on their data alone, not on their labels or their order."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from .._data.panel import Panel, join_panels
from .._utils.checks import Array
from .._utils.partitions import Partitions


def _keys(panel: Panel, residuals: Callable[[Panel], Array]) -> tuple[Array, Array]:
    sums = [chunk.subject_sums(residuals(chunk) ** 2) for chunk in panel.chunks()]
    return np.concatenate([np.empty(0), *sums]), panel.subjects


def _among(panel: Panel, labels: Array) -> Panel:
    return panel.take_subjects(np.flatnonzero(pd.Index(panel.subjects).isin(labels)))


def systematic_sample(
    panels: Partitions[Panel], share: float, residuals: Callable[[Panel], Array]
) -> Panel:
    """This share of the subjects, evenly spaced in the order of their squared `residuals`."""
    if share < 1:
        keys, labels = map(np.concatenate, zip(*panels.gather(_keys, residuals), strict=True))
        count = int(np.ceil(share * len(keys)))
        places = np.arange(1, 2 * count, 2) * len(keys) // (2 * count)
        panels = panels.map(_among, labels[np.argsort(keys, kind="stable")[places]])
    return join_panels(panels.gather(lambda panel: panel))
