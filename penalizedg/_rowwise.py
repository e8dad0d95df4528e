"""Row-level results, in the input's order and under its index."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ._cohort import Cohort
from ._common import Array
from ._design.design import Design
from ._panel import Layout, Panel
from ._partitions import Partitions


def collect(
    cohort: Cohort, indexes: Partitions[pd.Index], function: Callable[..., Any], *args: Any
) -> Any:
    """Label the Series or frame ``function(panel, *args)``. From Dask input it stays lazy."""
    return cohort.panels.pair(indexes).concat(_labelled, function, args)


def _labelled(
    pair: tuple[Panel, pd.Index], function: Callable[..., Any], args: tuple[Any, ...]
) -> Any:
    panel, index = pair
    order = np.argsort(panel.source_rows, kind="stable")
    return function(panel, *args).take(order).set_axis(index[panel.source_rows[order]])


def probabilities(panel: Panel) -> pd.Series:
    return pd.Series(panel.probabilities)


def residuals(panel: Panel, design: Design, layout: Layout, params: Array) -> pd.Series:
    return pd.Series(layout.residuals(panel, params) * design.outcome.scale)


def fitted_values(panel: Panel, design: Design, layout: Layout, params: Array) -> pd.Series:
    return pd.Series(design.raw_outcome(panel.outcome - layout.residuals(panel, params)))


def regressors(panel: Panel, design: Design, layout: Layout) -> pd.DataFrame:
    """The design matrix in the caller's units, and last the outcome."""
    return pd.DataFrame(
        np.column_stack([design.raw_exog(layout, panel), design.raw_outcome(panel.outcome)])
    )
