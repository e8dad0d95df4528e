"""Row-level results, in the input's order and under its index."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._data.design import Design
from .._data.panel import Panel
from .._data.partitions import Partitions
from .._snmm.equation import Equation
from .._snmm.products import CrossProducts
from .._snmm.treatment import with_reference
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


def propensities(panel: Panel, design: Design) -> pd.Series | pd.DataFrame:
    assert panel.propensity is not None
    if design.treatment.kind == "arms":
        return pd.DataFrame(with_reference(panel.propensity).T, columns=design.treatment.levels)
    return pd.Series(panel.propensity[0] * design.treatment_columns[0].unit)


def fitted_values(panel: Panel, equation: Equation, params: Array) -> pd.Series:
    return pd.Series(equation.means(panel.columns, panel.treatment, panel.offset, params))


def residuals(panel: Panel, equation: Equation, params: Array) -> pd.Series:
    outcome = equation.coefficients.design.raw_outcome(panel.outcome)
    return outcome - fitted_values(panel, equation, params)


def regressors(panel: Panel, equation: Equation) -> pd.DataFrame:
    """The design matrix in the caller's units, then the offset, and last the outcome."""
    table, design = equation.coefficients, equation.coefficients.design
    offset = np.zeros(panel.n_rows) if panel.offset is None else panel.offset * design.outcome.unit
    columns = [table.raw_exog(panel), offset, design.raw_outcome(panel.outcome)]
    return pd.DataFrame(np.column_stack(columns))
