"""Row-level results, in the input's order and under its index."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._data.panel import Panel
from .._data.partitions import Partitions
from .._snmm.equation import Equation
from .._snmm.products import CrossProducts
from .._utils.checks import Array


def collect(
    products: CrossProducts, indexes: Partitions[pd.Index], function: Callable[..., Any], *args: Any
) -> Any:
    """Label the Series or frame ``function(panel, *args)``. From Dask input it stays lazy."""
    return products.panels.pair(indexes).concat(_labelled, function, args)


def _labelled(
    pair: tuple[Panel, pd.Index], function: Callable[..., Any], args: tuple[Any, ...]
) -> Any:
    panel, index = pair
    order = np.argsort(panel.source_rows, kind="stable")
    return function(panel, *args).take(order).set_axis(index[panel.source_rows[order]])


def probabilities(panel: Panel) -> pd.Series:
    assert panel.propensity is not None
    return pd.Series(panel.propensity[0])


def residuals(panel: Panel, equation: Equation, params: Array) -> pd.Series:
    return pd.Series(equation.residuals(panel, params) * equation.coefficients.design.outcome.unit)


def fitted_values(panel: Panel, equation: Equation, params: Array) -> pd.Series:
    return pd.Series(equation.means(panel.columns, panel.treatment, params))


def regressors(panel: Panel, equation: Equation) -> pd.DataFrame:
    """The design matrix in the caller's units, and last the outcome."""
    table = equation.coefficients
    return pd.DataFrame(
        np.column_stack([table.raw_exog(panel), table.design.raw_outcome(panel.outcome)])
    )
